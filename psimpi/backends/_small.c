/* φ_ℓ and ψ_ℓ of arrays that one process holds, one matrix or a stack. Called by small.py.
 *
 * This file chooses the passes. The rest is in small_arrays/, each part on top of the one before:
 * pairs, matrices, gemm, products, solve, estimate, seed, survey, pass, eigenvectors. */
#include <float.h>

#include "small_arrays/eigenvectors.h"

#define LARGEST_NORM 0x1p36 /* each doubling costs a bit, and pairs have 47 to spare */
#define SLICED_FROM 16      /* the order from which cutting slices costs less than it saves */
#define SLICED_COST 3       /* of a pass, beside one in double */
#define PAIRS_COST 9
#define MOST_FOR_PAIRS 512  /* the order up to which they stay in the cache */
#define HUMP_MARGIN 0x1p8   /* a guess of what the model will add to the doublings' loss */
#define MOST_GAP 1e-6       /* once double has six digits, errors are proportional to the unit */
#define LUCK 32             /* by which two passes may agree better than either is right */
#define FIRST_DIGITS 1e-3
#define LAST_RESORT 1e-15   /* pairs stand with this estimate, whatever was wanted */

enum { ANY_PRECISION, ONLY_DOUBLE, ONLY_EXTENDED };

/* As in small.py. */
typedef struct {
    dgemm *blas;
    double t, tol, wanted;
    double most_products, most_if_hermitian; /* in the forecast of a member that is computed */
    int32_t n, parts, inverts, precision, count, orders[MOST_ORDER + 1];
} job;

typedef struct { double products, scaling, is_extended, divides, size, norms[MOST_LEVELS]; } notes;

/* Whether fma is an instruction. As a library function it is too slow to be of use. */
int psimpi_has_fma(void)
{
#if defined(__FP_FAST_FMA) || defined(__FMA__) || defined(__aarch64__)
    return 1;
#else
    return 0;
#endif
}

/* One block of memory serves all passes and members. Only what is used of it is ever touched. */
typedef struct {
    char *start;
    size_t doubles;
} memory;

INLINE int begin(space *s, memory *m, const job *j, int arithmetic)
{
    s->arithmetic = arithmetic, s->free_count = 0;
    const size_t needed = (j->orders[j->count - 1] + MOST_POWERS + 7) * doubles_in_matrix(s);
    const size_t line = LANES * sizeof(double);
    if (needed > m->doubles) {
        free(m->start);
        m->start = malloc(needed * sizeof(double) + line);
        m->doubles = m->start ? needed : 0;
    }
    s->unused = m->start ? (double *)(m->start + line - (uintptr_t)m->start % line) : NULL;
    return m->start != NULL;
}

/* Return the relative gap from a pass's results to those of A in double, or infinity. It tells
 * something only if the model promises the first digits: else both may have lost the same modes. */
static double gap_to_double(const pass *p, memory *m, const job *j, const survey *A)
{
    if (!(p->error <= FIRST_DIGITS && begin(p->s, m, j, PLAIN))) return INFINITY;
    pass plain = *p;
    plain.A = A, plain.only_compares = 1, plain.allowed = UNIT_ROUNDOFF, plain.wanted = INFINITY;
    run_pass(&plain);
    return isfinite(plain.error) ? plain.gap : INFINITY;
}

/* Run a pass in double-double, and say whether its error is at most `enough`. Where the model
 * cannot show that, the gap to a pass in double may: two thirds of the added bits count then. */
static int extended_pass(pass *p, memory *m, const job *j, int arithmetic, double enough)
{
    if (!begin(p->s, m, j, arithmetic)) return 0;
    run_pass(p);
    const double gap = p->error > enough ? gap_to_double(p, m, j, p->A) : INFINITY;
    if (gap <= MOST_GAP) {
        const double root = cbrt(p->h.unit / UNIT_ROUNDOFF);
        const double left_out = isinf(p->margin) ? 0 : p->allowed;
        p->error = smaller(p->error, gap * root * root + left_out);
    }
    return p->error <= enough;
}

/* Say whether a pass of this cost, beside one in double, is quicker than eigenvectors would be. */
INLINE int beats_eigenvectors(const pass *p, const job *j, double cost)
{
    return cost * likely_products(p) <= j->most_if_hermitian ||
           isinf(hermitian_form_of(p->s, p->A).rest);
}

/* Run a pass in double, and say whether its error is as wanted. The model is far too cautious for
 * many non-normal matrices. A second pass, at a t that differs in two bits, rounds otherwise. */
static int plain_pass(pass *p, memory *m, const job *j)
{
    if (!begin(p->s, m, j, PLAIN)) return 0;
    run_pass(p);
    const double least = 8 * UNIT_ROUNDOFF * (j->inverts ? 4 : power_of_two(p->h.scaling));
    const int may_help =
        j->n >= SLICED_FROM && least + LUCK * UNIT_ROUNDOFF * sqrt(j->n) < j->wanted;
    if (p->error > j->wanted && may_help && beats_eigenvectors(p, j, 1)) {
        survey nudged = *p->A;
        nudged.t *= 1 + 6 * UNIT_ROUNDOFF;
        p->error = smaller(p->error, least + LUCK * gap_to_double(p, m, j, &nudged));
    }
    return p->error <= j->wanted;
}

/* In double, exp loses a unit of ‖A‖ at least. The others lose that only on slow modes. */
INLINE int begins_in_double(const pass *p, const job *j)
{
    const double scale = j->orders[0] ? smaller(p->A->norm, 4 * sqrt(j->n)) : p->A->norm;
    const double likely = 3 * UNIT_ROUNDOFF * larger(scale, 1);
    return j->precision == ONLY_DOUBLE || (j->precision == ANY_PRECISION && likely <= j->wanted);
}

/* The time of all passes, beside one in double. That one may be in vain if a slow mode loses a unit
 * of ‖A‖, which ψ's own norm would hide. */
INLINE double likely_cost(const pass *p, const job *j)
{
    if (!begins_in_double(p, j)) return SLICED_COST;
    return j->inverts || 3 * UNIT_ROUNDOFF * p->A->norm <= j->wanted ? 1 : 2;
}

/* The time that `compute` will take, in products. */
INLINE double forecast(const pass *p, const job *j)
{
    if (!(p->A->norm <= LARGEST_NORM)) return INFINITY;
    return likely_products(p) * likely_cost(p, j);
}

/* Compute one member. Return whether its estimate is as wanted. */
INLINE int compute(pass *p, memory *m, const job *j)
{
    space *s = p->s;
    const survey *A = p->A;
    const int has_huge_rates = A->rates > HUGE_RATES;
    p->wanted = j->wanted, p->margin = HUMP_MARGIN;
    if (begins_in_double(p, j)) {
        if (!beats_eigenvectors(p, j, likely_cost(p, j))) return 0;
        p->allowed = larger(j->tol / 2, UNIT_ROUNDOFF);
        if (!has_huge_rates && plain_pass(p, m, j)) return 1;
        if (j->precision == ONLY_DOUBLE) return 0;
    }
    if (!beats_eigenvectors(p, j, SLICED_COST)) return 0;
    /* The last digit of the norm is enough, unless small entries may matter by themselves. */
    const int is_uneven = larger(A->spread, A->rates) > UNEVEN || is_triangular(A);
    const int has_pairs = s->n <= MOST_FOR_PAIRS;
    const double enough = j->wanted - UNIT_ROUNDOFF;
    p->allowed = larger(j->tol / 2, UNIT_ROUNDOFF / 4);
    if (!(has_huge_rates || (is_uneven && j->wanted < LAST_RESORT))) {
        const int slices = s->n >= SLICED_FROM && 16 * sliced_unit(s) * A->norm <= enough;
        if ((slices || has_pairs) && extended_pass(p, m, j, slices ? SLICED : PAIRS, enough))
            return 1;
    }
    p->margin = INFINITY;
    const double last = has_huge_rates ? LAST_RESORT : larger(enough, LAST_RESORT);
    return has_pairs && beats_eigenvectors(p, j, PAIRS_COST) && extended_pass(p, m, j, PAIRS, last);
}

/* Bound the errors of a member that has been computed: in row k of `bounds`, entry j times |b_j|
 * is at least the ∞-norm of the error in f_k·b, for some j. Balancing makes these entries differ. */
static void bound_columns(const pass *p, double error, double *bounds)
{
    const int n = p->s->n;
    const double *scales = p->A->scales;
    double most = 0;
    for (int j = 0; scales && j < n; j++) most = larger(most, scales[j]);
    for (int k = 0; k < p->count; k++)
        for (int j = 0; j < n; j++)
            bounds[k * n + j] = scales ? p->balanced_errors[k] * most / scales[j]
                                       : (error + UNIT_ROUNDOFF) * p->sizes[k];
}

/* Member k is times[k] times the same a, or without `times` it is t times matrix k of a stack. */
static void compute_members(const job *j, const double *a, const double *times, int members,
                            double *values, size_t stride, double *errors, double *bounds)
{
    const size_t entries = (size_t)j->n * j->n * j->parts;
    const unsigned saved = flush_subnormals();
    space s = space_for(j->n, j->parts, j->blas);
    memory m = {NULL, 0};
    double scales[j->n];
    int pivots[j->n];
    survey A;
    pass p = {&s, &A, j->inverts, j->count, j->orders, .pivots = pivots, .values_stride = stride};
    for (int k = 0; k < members; k++) errors[k] = INFINITY;
    for (int k = 0; k < members; k++) {
        s.products = 0, p.values = values + k * entries;
        if (!begin(&s, &m, j, PLAIN)) continue;
        A = times ? survey_of(&s, a, times[k], scales) : survey_of(&s, a + k * entries, j->t, scales);
        if (forecast(&p, j) <= smaller(j->most_products, DBL_MAX) && compute(&p, &m, j))
            errors[k] = UNIT_ROUNDOFF + p.error;
        else if (times) break;
        if (bounds) bound_columns(&p, errors[k], bounds + (size_t)k * j->count * j->n);
    }
    notes *last = (notes *)(errors + members);
    *last = (notes){s.products, p.h.scaling, p.is_extended, p.divides, p.sizes[0]};
    memcpy(last->norms, p.h.norms, p.h.scaling * sizeof(double));
    free(m.start);
    restore_subnormals(saved);
}

/* Write the functions of t times each of the `members` of a to `values`, order by order at the
 * distance `stride`. `errors` gets each member's estimate, or infinity if it needs another route.
 * That is followed by the notes on the last member. */
void psimpi_small(const job *j, const double *a, double *values, double *errors, int members,
                  const int64_t *stride)
{
    const size_t entries = (size_t)j->n * j->n * j->parts;
    compute_members(j, a, NULL, members, values, stride ? (size_t)*stride : entries, errors, NULL);
}

/* The same for one matrix at some `times`, with `bounds` for each. It stops at the first failure. */
void psimpi_small_at_times(const job *j, const double *a, const double *times, int count,
                           double *values, double *errors, double *bounds)
{
    const size_t stride = (size_t)count * j->n * j->n * j->parts;
    compute_members(j, a, times, count, values, stride, errors, bounds);
}

/* Write the chain's forecast for t·a, and the Hermitian form, to `found`. */
void psimpi_small_survey(const job *j, const double *a, double *found)
{
    space s = space_for(j->n, j->parts, j->blas);
    double scales[j->n], *room = s.unused = malloc(s.extent * sizeof(double));
    hermitian_form *form = (hermitian_form *)(found + 1);
    found[0] = form->rest = INFINITY;
    if (!room) return;
    const survey A = survey_of(&s, a, j->t, scales);
    free(room);
    found[0] = forecast(&(pass){&s, &A, j->inverts, j->count, j->orders}, j);
    if (isfinite(found[0])) *form = hermitian_form_of(&s, &A);
}

/* Write lines[k][0]·I + lines[k][1]·t·a + f_k(t·a) to `values` for each order, and its norm to
 * `norms`. `scalars` has Z, and then f_k and its derivative there. With `corrects`, `norms` then
 * gets the norm of G. Return 0 if memory is short. */
int psimpi_small_eigenvectors(const job *j, const double *a, const double *vectors_adjoint,
                              const complex_number *scalars, const double *lines, int corrects,
                              double *values, double *norms)
{
    space s = space_for(j->n, j->parts, j->blas);
    memory m = {NULL, 0};
    double scales[j->n];
    if (!begin(&s, &m, j, corrects ? SLICED : PLAIN)) return 0;
    const unsigned saved = flush_subnormals();
    survey A = survey_of(&s, a, j->t, scales);
    A.scales = NULL, s.has_faint_part = 0;
    const int symmetry = s.symmetry;
    const matrix vh = load(&s, vectors_adjoint, 1), v = adjoint(&s, vh);
    /* A complex symmetric A has a symmetric function, but the correction is not symmetric. */
    const int inner_symmetry = s.parts == 2 && symmetry == SYMMETRIC ? UNSYMMETRIC : symmetry;
    matrix G = v, S = v;
    if (corrects) {
        const matrix residual = eigen_residual(&s, &A, v, scalars);
        s.symmetry = inner_symmetry, G = product(&s, vh, residual, ROUGH);
        give(&s, residual), norms[j->count] = norm(&s, G);
        S = defect(&s, vh, v);
    }
    for (int k = 0; k < j->count; k++) {
        const complex_number *f = scalars + (2 * k + 1) * j->n;
        matrix left;
        if (corrects) {
            s.symmetry = inner_symmetry;
            const matrix change = correction(&s, G, S, scalars, f, f + j->n);
            left = product(&s, v, change, ROUGH | UNRELATED), give(&s, change);
            scale_columns(&s, left, 1, v, f);
        } else scale_columns(&s, left = take(&s), 0, v, f);
        s.symmetry = symmetry;
        matrix x = product(&s, left, vh, ROUGH);
        give(&s, left);
        if (lines[2 * k + 1] != 0) {
            const matrix terms[] = {x, surveyed_matrix(&s, &A)};
            combine(&s, &x, 2, (pair[]){{1, 0}, {lines[2 * k + 1], 0}}, terms,
                    exactly(lines[2 * k]), 0);
            give(&s, terms[1]);
        }
        norms[k] = norm(&s, x);
        store(&s, x, values + (size_t)k * j->n * j->n * j->parts), give(&s, x);
    }
    norms[j->count + 1] = s.products;
    free(m.start);
    restore_subnormals(saved);
    return 1;
}
