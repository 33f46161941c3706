/* One pass in one arithmetic: the seed, the doublings, and the last step to each φ_ℓ or ψ_ℓ.
 *
 * Either φ_0..φ_ℓ are all doubled, or exp alone is, and divisions give the rest. Those are quicker,
 * but magnify errors by ‖A⁻¹‖. */
#pragma once
#include "seed.h"
#include "survey.h"

#define NEAR_POLE 1e-8 /* as WARN_ABOVE: the relative change in ψ that the last digit of A makes */
#define SOLVE_COST 1.5 /* in products, with its factors */
#define SEED_PRODUCTS 7
#define USUAL_DEGREE 20

typedef struct {
    space *s;
    const survey *A;
    int inverts, count;
    const int32_t *orders; /* ascending */
    double allowed;        /* the relative error that truncation and shortcuts may cost */
    double wanted;         /* the estimate above which the error is worth measuring */
    double margin; /* by which rounding is kept below `allowed`, or infinity for all digits */
    double *values;        /* the results go here, */
    size_t values_stride;  /* one order after the other at this distance, */
    int only_compares;     /* or are only compared with what is there */
    int *pivots;
    /* What comes of it. The errors are relative, and the largest over the orders. */
    history h;
    int is_extended, divides;
    double error, gap, sizes[MOST_ORDER + 1];
    double balanced_errors[MOST_ORDER + 1]; /* absolute, by the model, and with the rounding to double */
} pass;

INLINE double unit_of(const space *s)
{
    return s->arithmetic == PLAIN    ? UNIT_ROUNDOFF
           : s->arithmetic == SLICED ? sliced_unit(s)
                                     : PAIRS_UNIT;
}

INLINE double factorial(int k) { return 1 / reciprocals[k].high; }

/* Hand over result number k, whose absolute error is as given, and free it. */
static void deliver(pass *p, int k, matrix x, double error)
{
    space *s = p->s;
    const survey *A = p->A;
    /* A solve leaves rounding errors where the function has zeros, or equal entries. */
    if (s->symmetry != UNSYMMETRIC) mirror(s, x.x, s->parts);
    for (int i = 0; is_triangular(A) && i < s->parts * s->rows; i++) {
        const int own = i % s->rows;
        if (!A->lower) memset(x.x + i * s->stride, 0, own * sizeof(double));
        if (!A->upper)
            memset(x.x + i * s->stride + own + 1, 0, (s->stride - own - 1) * sizeof(double));
    }
    double size = norm(s, x);
    if (p->inverts &&
        UNIT_ROUNDOFF * size > NEAR_POLE * factorial(p->orders[k] - 1) * (p->orders[k] + A->norm))
        error = INFINITY;
    p->balanced_errors[k] = error + 2 * UNIT_ROUNDOFF * size;
    if (A->scales) rescale(s, x, A->scales, 1), size = norm(s, x);
    if (size > VANISHED && isfinite(size)) p->error = larger(p->error, error * A->spread / size);
    else if (size != 0 || p->orders[k] || !underflows(&p->h, A->spread)) p->error = INFINITY;
    p->sizes[k] = size;
    double *out = p->values + k * p->values_stride;
    if (p->only_compares) {
        matrix change = load(s, out, 1);
        combine(s, &change, 2, (pair[]){{1, 0}, {-1, 0}}, (matrix[]){change, x}, exactly(0), 0);
        p->gap = larger(p->gap, norm(s, change) / size);
        give(s, change);
    } else store(s, x, out);
    give(s, x);
}

/* In a triangular matrix, squaring would double the diagonal's error each time (Al-Mohy and
 * Higham). */
INLINE void finish_level(pass *p, int level, matrix E)
{
    const space *s = p->s;
    const int resets = s->arithmetic == PLAIN && s->n > LANES && is_triangular(p->A);
    for (int i = 0; resets && i < s->n; i++) {
        const double *entry = p->A->a + (size_t)i * (s->n + 1) * s->parts;
        const double t = p->A->t * power_of_two(level - p->h.scaling), modulus = exp(t * entry[0]);
        double *x = E.x + i * (s->stride + 1);
        if (s->parts == 1) *x = modulus;
        else *x = modulus * cos(t * entry[1]), x[s->plane] = modulus * sin(t * entry[1]);
    }
    record(s, &p->h, level, E);
}

/* Sum the series of φ_ℓ, with `powers` of A − shift·I. `per_level` is the products of a doubling,
 * and `gain` the most by which later steps are expected to magnify an error. */
INLINE matrix seed(pass *p, const powers *found, int ell, double shift, int per_level, double gain)
{
    const space *s = p->s;
    series plan = {0};
    double unit = 0;
    const int least = least_scaling(found);
    for (int scaling = least; scaling <= least + 1; scaling++) {
        const double share = p->allowed * power_of_two(-scaling) / gain, least_unit = unit_of(s);
        const double own_unit =
            s->arithmetic == PLAIN ? least_unit : larger(share / p->margin, least_unit);
        const double error = larger(isinf(p->margin) ? 0 : share / 32, least_unit / 8);
        const series other = series_for(found, ell, scaling, error, own_unit / UNIT_ROUNDOFF);
        if (scaling == least ||
            other.groups + other.precise + per_level * (1 + (s->arithmetic != PLAIN)) <
                plan.groups + plan.precise ||
            plan.tail > error)
            plan = other, unit = own_unit;
        if (plan.groups <= 2) break;
    }
    const double exponent = shift * power_of_two(-plan.scaling);
    const pair factor = shift == 0               ? exactly(1)
                        : s->arithmetic == PLAIN ? exactly(exp(exponent))
                                                 : precise_exp(exponent);
    /* The tail is relative to the constant term, and exp may be as far below that as the total is
     * above. */
    p->h.scaling = plan.scaling, p->h.unit = unit;
    p->h.truncation = plan.tail * smaller(plan.total, 8);
    p->h.roundings[0] = factor.high * (plan.total + fabs(exponent) * (s->arithmetic == PLAIN));
    return summed(p->s, found, ell, plan, shift == 0 ? NULL : &factor);
}

INLINE int power_count(const pass *p, double norm)
{
    const double error = isinf(p->margin) ? 0 : p->allowed / (32 * larger(norm, 1));
    return powers_for(norm, larger(error, unit_of(p->s) / 8));
}

/* Return exp(A) and its error. If only its absolute error matters, it may be left out as 0. */
INLINE matrix exponential(pass *p, double gain, int is_relative, double *error)
{
    space *s = p->s;
    history *h = &p->h;
    const matrix shifted = surveyed_matrix(s, p->A);
    add_identity(s, shifted, exactly(-p->A->shift));
    const powers found =
        powers_of(s, shifted, p->A->shifted_norm, power_count(p, p->A->shifted_norm));
    const matrix first = seed(p, &found, 0, p->A->shift, 1, gain);
    for (int i = 0; i < found.count; i++) give(s, found.of[i]);
    matrix E = first;
    finish_level(p, 0, E);
    for (int level = 1; level <= h->scaling; level++) {
        const double bound = h->norms[level - 1] * h->norms[level - 1];
        if (!is_relative &&
            bound * gain * larger(p->A->norm, 1) < smaller(h->unit, p->allowed) / 32 &&
            !isinf(p->margin)) {
            *error = bound, E.lower = E.upper = 0;
            clear(E.x, doubles_in_matrix(s));
            if (level > 1) give(s, first);
            for (; level <= h->scaling; level++) h->norms[level] = 0;
            return E;
        }
        const matrix squared = product(s, E, E, 0);
        if (level > 1) give(s, E);
        finish_level(p, level, E = squared);
    }
    const double size = h->norms[h->scaling], scale = is_relative ? size : larger(size, 1) / gain;
    *error = exp_error(h, h->scaling);
    if (!h->scaling) return E;
    const int is_cheap = power_of_two(h->scaling) <= 2 * s->n; /* no more than the pass itself */
    if (s->arithmetic == PLAIN && is_cheap && !(*error <= p->wanted * scale) && size > VANISHED)
        *error = smaller(measured_error(s, h, first, E) * size, *error);
    give(s, first);
    return E;
}

/* Return divisor⁻¹·b in the place of b, with the solve's error and the divisor's gain. Free the
 * divisor. */
static matrix divided(pass *p, matrix divisor, matrix b, double *size, double *error, double *gain)
{
    space *s = p->s;
    const factors f = factored(s, divisor, p->pivots);
    double reached = isinf(p->margin) ? UNIT_ROUNDOFF * 0x1p-30 : p->allowed / 8;
    const matrix x = solved(s, divisor, &f, b, &reached);
    *size = norm(s, x), *gain = f.gain;
    *error =
        *size * (p->h.unit * f.gain * norm(s, divisor) + (s->arithmetic == PLAIN ? 0 : reached));
    give(s, f.lu), give(s, divisor);
    return x;
}

/* φ_{j+1} = A⁻¹·(φ_j − I/j!) */
static void phis_by_division(pass *p, matrix a, const factors *f, matrix phi, double error)
{
    space *s = p->s;
    for (int j = 0, k = 0;; j++) {
        if (j == p->orders[k]) {
            deliver(p, k, k + 1 < p->count ? affine(s, 1, phi, exactly(0)) : phi, error);
            if (++k == p->count) return;
        }
        double reached = p->h.unit * larger(f->gain * p->A->norm, 1);
        add_identity(s, phi, scaled(reciprocals[j], -1));
        phi = solved(s, a, f, phi, &reached);
        error = f->gain * (error + p->h.unit * reciprocals[j].high) + reached * norm(s, phi);
    }
}

/* ψ_1 = (E − I)⁻¹·A, and ψ_2 = I − A + (E − I − A)⁻¹·(I + (A − I)·E). As in dense/quotient.py, the
 * error of E meets only the part of ψ that stays bounded on the stiff modes. */
static void psis_by_division(pass *p, matrix a, matrix E, double exp_error)
{
    space *s = p->s;
    const double exp_size = p->h.norms[p->h.scaling];
    for (int k = 0; k < p->count; k++) {
        const int second = p->orders[k] == 2;
        matrix divisor = take(s), x = second ? product(s, a, E, 0) : affine(s, 1, a, exactly(0));
        combine(s, &divisor, 1 + second, (pair[]){{1, 0}, {-1, 0}}, (matrix[]){E, a}, exactly(-1),
                0);
        if (second) combine(s, &x, 2, (pair[]){{1, 0}, {-1, 0}}, (matrix[]){x, E}, exactly(1), 0);
        double size, error, gain;
        x = divided(p, divisor, x, &size, &error, &gain);
        if (second) {
            error += (1 + gain) * (1 + size) * exp_error +
                     gain * p->h.unit * (1 + p->A->norm * exp_size);
            combine(s, &x, 2, (pair[]){{1, 0}, {-1, 0}}, (matrix[]){x, a}, exactly(1), 0);
        } else {
            matrix rest = take(s); /* ψ_1·E */
            combine(s, &rest, 2, (pair[]){{1, 0}, {1, 0}}, (matrix[]){x, a}, exactly(0), 1);
            const double known = norm(s, rest) + 4 * UNIT_ROUNDOFF * size;
            error += gain * (exp_error * smaller(known / exp_size, size) + p->h.unit * size);
            give(s, rest);
        }
        deliver(p, k, x, error + p->h.unit * p->A->norm * second);
    }
}

/* Run the pass with divisions, unless they would cost too many digits. Say whether it has run. */
INLINE int by_division(pass *p)
{
    space *s = p->s;
    const int ell = p->orders[p->count - 1];
    const matrix a = surveyed_matrix(s, p->A);
    const factors f = factored(s, a, p->pivots);
    double loss = 1, error;
    for (int j = 1; j <= ell; j++) loss *= j * larger(f.gain, 1);
    /* In double precision they may lose what they would for eigenvalues of modulus 1.5. */
    const double spare = p->allowed / (64 * unit_of(s) * p->A->norm * p->A->spread);
    const int is_safe = loss <= larger(spare, 2 * factorial(ell)) &&
                        (p->inverts || f.gain <= larger(64 * spare, 256 / p->A->norm));
    if (p->inverts || !is_safe) give(s, f.lu);
    if (!is_safe) return give(s, a), 0;
    const matrix E = exponential(p, 8 * loss, p->orders[0] == 0, &error);
    if (p->inverts) psis_by_division(p, a, E, error);
    else phis_by_division(p, a, &f, E, error);
    return 1;
}

/* Return shift·I + Σ weights[j]·φ_j(2B) over j ≤ ell, with one product. It follows from
 * φ_j(2B) = 2⁻ʲ·[φ_0·φ_j + Σ_{i=1..j} φ_i/(j − i)!]. Only the last `count` weights are given. */
INLINE matrix doubled(space *s, const matrix *phis, int ell, int count, const pair *weights,
                      pair shift)
{
    pair c[MOST_ORDER + 1], own[2];
    matrix terms[MOST_ORDER + 1], mix = phis[ell];
    for (int i = 0; i <= ell; i++) c[i] = exactly(0), terms[i] = phis[i];
    for (int k = 0, j = ell + 1 - count; k < count; k++, j++) {
        own[k] = scaled(weights[k], power_of_two(-j));
        for (int i = 1; i <= j; i++)
            if (s->arithmetic == PLAIN) c[i].high += own[k].high * reciprocals[j - i].high;
            else c[i] = plus_product(c[i], own[k], reciprocals[j - i]);
    }
    if (count > 1)
        mix = take(s), combine(s, &mix, count, own, phis + ell + 1 - count, exactly(0), 0);
    terms[0] = product(s, phis[0], mix, 0), c[0] = count > 1 ? exactly(1) : own[0];
    if (count > 1) give(s, mix);
    if (ell) combine(s, terms, ell + 1, c, terms, shift, 0);
    return terms[0];
}

/* ψ_ℓ = D⁻¹·(σI − A), where D = (σI − A)·φ_ℓ = I/(ℓ−1)! + σ·φ_ℓ − φ_{ℓ−1} stays near a multiple of
 * I however stiff A is. σ is ℓ, as in the linear start, or lies to the right of all real
 * eigenvalues. */
static void psi_from_chain(pass *p, int k, const matrix *phis, double chain_error)
{
    space *s = p->s;
    const history *h = &p->h;
    const int ell = p->orders[k];
    const double half = h->norms[h->scaling - 1];
    const double sigma = half > 1.25 ? larger(ell, ceil(4 * log(half))) : ell;
    const double c = reciprocals[ell - 1].high;
    const matrix divisor =
        doubled(s, phis, ell, 2, (pair[]){{-1, 0}, {sigma, 0}}, reciprocals[ell - 1]);
    add_identity(s, divisor, scaled(reciprocals[ell - 1], -1));
    const double residual = norm(s, divisor) / c;
    add_identity(s, divisor, reciprocals[ell - 1]);
    const matrix a = surveyed_matrix(s, p->A);
    double size, error, gain;
    const matrix x = divided(p, divisor, affine(s, -1, a, exactly(sigma)), &size, &error, &gain);
    /* With the residual R of the start X₀, ψ·R = ψ − X₀. So R's relative error applies to that. */
    matrix rest = a;
    combine(s, &rest, 2, (pair[]){{1, 0}, {1 / c, 0}}, (matrix[]){x, a}, exactly(-sigma / c), 1);
    const double known = norm(s, rest) + 4 * UNIT_ROUNDOFF * size;
    const double below =
        ell > 1 ? chain_error * reciprocals[ell - 2].high : exp_error(h, h->scaling);
    error += gain * (below + sigma * c * chain_error) * smaller(known / residual, size);
    give(s, rest);
    deliver(p, k, x, error + h->unit * size * gain * c * (1 + sigma / ell));
}

/* Run the pass with all of φ_0..φ_ℓ. */
INLINE void by_doubling(pass *p)
{
    space *s = p->s;
    history *h = &p->h;
    const int ell = p->orders[p->count - 1];
    const powers found =
        powers_of(s, surveyed_matrix(s, p->A), p->A->norm, power_count(p, p->A->norm));
    matrix phis[MOST_ORDER + 1];
    phis[ell] = seed(p, &found, ell, 0, ell + 1, 8);
    for (int i = 1; i < found.count; i++) give(s, found.of[i]);
    for (int j = ell - 1; j >= (h->scaling ? 0 : p->orders[0]); j--) {
        phis[j] = product(s, found.of[0], phis[j + 1], 0);
        combine(s, phis + j, 1, &(pair){power_of_two(-h->scaling), 0}, phis + j, reciprocals[j], 0);
    }
    give(s, found.of[0]);
    /* Each step down multiplies the seed's errors by B, and each order is 1/j! in size. */
    double down = 1, most = 1;
    for (int j = ell; j > 0; j--)
        most = larger(most, down *= smaller(p->A->norm * power_of_two(-h->scaling), 2 * REACH) / j);
    h->roundings[0] *= most, h->truncation *= most;

    for (int k = 0; !h->scaling && k < p->count; k++) {
        const int j = p->orders[k];
        const double error = (h->unit * h->roundings[0] + h->truncation) * reciprocals[j].high;
        double size, more, gain;
        if (!p->inverts) deliver(p, k, phis[j], error);
        else {
            const matrix x =
                divided(p, phis[j], affine(s, 0, phis[j], exactly(1)), &size, &more, &gain);
            deliver(p, k, x, more + gain * error * size);
        }
    }
    if (!h->scaling) return;

    finish_level(p, 0, phis[0]);
    for (int level = 1; level < h->scaling; level++) {
        for (int j = ell; j >= 0; j--) {
            const matrix next = doubled(s, phis, j, 1, &(pair){1, 0}, exactly(0));
            give(s, phis[j]), phis[j] = next;
        }
        finish_level(p, level, phis[0]);
    }
    extrapolate(h, h->scaling);
    const double error = integrated_error(h);
    for (int k = p->count - 1; k >= 0; k--) {
        const int j = p->orders[k];
        if (p->inverts) {
            psi_from_chain(p, k, phis, error);
            continue;
        }
        const matrix x = doubled(s, phis, j, 1, &(pair){1, 0}, exactly(0));
        if (!j) finish_level(p, h->scaling, x);
        deliver(p, k, x, j ? error * reciprocals[j - 1].high : exp_error(h, h->scaling));
    }
}

/* The norm of a full matrix may exceed the radius of its spectrum by the root of n: take half. */
INLINE int likely_levels(const pass *p)
{
    return p->A->norm > REACH ? at_least(ilogb(p->A->norm / sqrt(sqrt(p->s->n))), 0) : 0;
}

/* The time of a product, relative to that of full matrices. */
INLINE double product_share(const pass *p)
{
    return p->s->symmetry != UNSYMMETRIC ? 0.6 : is_triangular(p->A) ? 0.4 : 1;
}

/* Say whether divisions would save time. Within one tile a product is far quicker than they are. */
INLINE int division_pays(const pass *p)
{
    const int ell = p->orders[p->count - 1];
    const double saved = (p->s->n <= LANES ? 0.3 : product_share(p)) * ell * likely_levels(p);
    return p->inverts ? ell <= 2 && saved > 1 : saved > SOLVE_COST * ell;
}

/* Forecast the time of a pass in double, in products. Divisions may turn out to be unsafe. */
INLINE double likely_products(const pass *p)
{
    const int ell = p->orders[p->count - 1], levels = likely_levels(p), n = p->s->n;
    const double chains = 1 + (division_pays(p) ? 0.5 : 1) * ell;
    const double band = USUAL_DEGREE * power_of_two(levels) * (p->A->lower + p->A->upper);
    const double fill = smaller((band + BLAS_FROM) / n, 1);
    return product_share(p) * fill * (SEED_PRODUCTS + ell + chains * levels) +
           SOLVE_COST * p->count * (p->inverts + division_pays(p));
}

static void run_pass(pass *p)
{
    double error;
    p->error = p->gap = 0, p->divides = 0, p->is_extended = p->s->arithmetic != PLAIN;
    if (p->orders[p->count - 1] == 0) {
        const matrix E = exponential(p, 1, 1, &error);
        deliver(p, 0, E, error);
    } else if (!(p->divides = !isinf(p->margin) && division_pays(p) && by_division(p)))
        by_doubling(p);
}
