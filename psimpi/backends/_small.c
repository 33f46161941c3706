/* The whole chain for a small real matrix: a Taylor seed, the doublings and, for ψ, the inverse. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "_pairs.h"

#define POWERS 6 /* stored for Paterson and Stockmeyer's scheme: the root of the usual degree */
#define SPARES 3 /* two for results, and the scratch of a product */
#define MOST_ORDER 32
#define MOST_HELPERS 8
#define REACH 2.0           /* of the series, whose terms then cancel by at most e⁴ */
#define MOST_EXCESS 8.0     /* of ‖B‖ over that, which bounds the cancellation for a non-normal B */
#define MOST_DEGREE 42      /* enough for that reach and excess */
#define TRUNCATION 0x1p-100 /* of the series, relative to its first term: the products' rounding */

/* What is delivered: φ_j, its inverse, or φ_j by division from a chain of exp alone. */
enum { PHI, PSI, PHI_BY_DIVISION };

typedef struct {
    shape s;
    int threads, precise, products;
    double *powers[POWERS], *spares[SPARES], *phis[MOST_ORDER + 1];
    pair reciprocals[MOST_ORDER + MOST_DEGREE + 1]; /* of the factorials */
} chain;

/* Whether fma is an instruction. As a library function it is too slow to be of use. */
int psimpi_has_fma(void)
{
#if defined(__FP_FAST_FMA) || defined(__FMA__) || defined(__aarch64__)
    return 1;
#else
    return 0;
#endif
}

/* The ∞-norm, or a NaN if there is one among the entries. */
static double norm(int n, int stride, const double *a)
{
    double most = 0;
    for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int j = 0; j < n; j++) sum += fabs(a[i * stride + j]);
        if (sum > most || isnan(sum)) most = sum;
    }
    return most;
}

static int is_symmetric(int n, const double *a)
{
    for (int i = 1; i < n; i++)
        for (int j = 0; j < i; j++)
            if (a[i * n + j] != a[j * n + i]) return 0;
    return 1;
}

static void exchange(double **a, double **b)
{
    double *kept = *a;
    *a = *b, *b = kept;
}

/* A product, whose rows the threads take as they come. It is plain if there are no moduli. */
typedef struct {
    shape s;
    double *result;
    const double *a, *b, *moduli;
    atomic_int next_row;
} product;

static void *take_rows(void *shared)
{
    product *p = shared;
    for (int i; (i = atomic_fetch_add(&p->next_row, ROWS)) < p->s.n;) {
        if (p->moduli) multiply_pairs(p->s, i, p->result, p->a, p->b, p->moduli);
        else multiply_highs(p->s, i, p->result, p->a, p->b);
    }
    return NULL;
}

static void multiply(chain *c, double *result, const double *a, const double *b)
{
    const size_t size = c->s.size;
    double *moduli = c->precise ? c->spares[2] : NULL;
    for (size_t i = 0; moduli && i < size; i++) moduli[i] = fabs(a[i]), moduli[size + i] = fabs(b[i]);
    product p = {c->s, result, a, b, moduli, 0};
    pthread_t helpers[MOST_HELPERS];
    int started = 0;
    while (started + 1 < c->threads && started < MOST_HELPERS &&
           pthread_create(helpers + started, NULL, take_rows, &p) == 0)
        started++;
    take_rows(&p);
    while (started--) pthread_join(helpers[started], NULL);
    if (!moduli) memset(result + size, 0, size * sizeof(double));
    if (c->s.symmetric) mirror(c->s, result); /* functions of one matrix commute */
    c->products++;
}

static void add_identity(shape s, double *a, pair shift)
{
    for (int i = 0; i < s.n; i++, a += s.stride + 1) {
        const pair sum = plus_product((pair){*a, a[s.size]}, (pair){1, 0}, shift);
        *a = sum.high, a[s.size] = sum.low;
    }
}

static void load(shape s, double *matrix, const double *a, double scale)
{
    memset(matrix, 0, 2 * s.size * sizeof(double));
    for (int i = 0; i < s.n; i++)
        for (int j = 0; j < s.n; j++) {
            double *high = matrix + i * s.stride + j;
            *high = fma(scale, a[i * s.n + j], 0.0);
            high[s.size] = fma(scale, a[i * s.n + j], -*high);
        }
}

/* Store the powers of B = t·a/2^scaling, and choose the degree of the series. The scaling that is
 * given suits the norm. That of the powers may be lower, and is returned. */
static int store_powers(chain *c, const double *a, double t, int scaling, int ell, int *degree)
{
    const shape s = c->s;
    load(s, c->powers[0], a, ldexp(t, -scaling));
    double norms[POWERS];
    for (int k = 0; k < POWERS; k++) {
        if (k) multiply(c, c->powers[k], c->powers[0], c->powers[k - 1]);
        norms[k] = norm(s.n, s.stride, c->powers[k]);
    }
    /* ‖Bᵏ‖ ≤ hump·radiusᵏ for all k. */
    double radius = fmax(pow(norms[POWERS - 1], 1.0 / POWERS), norms[0] / MOST_EXCESS), hump = 1;
    for (int k = 0; k < POWERS; k++) hump = fmax(hump, norms[k] / pow(radius, k + 1));
    int saved = 0;
    for (; saved < scaling && 2 * radius <= REACH; saved++) radius *= 2;
    for (int k = 0; saved && k < POWERS; k++) {
        const double factor = ldexp(1, saved * (k + 1));
        for (size_t i = 0; i < 2 * s.size; i++) c->powers[k][i] *= factor;
    }
    *degree = 0;
    while (*degree < MOST_DEGREE && (*degree < POWERS || hump > TRUNCATION))
        hump *= radius / (ell + ++*degree);
    return scaling - saved;
}

/* φ_0..φ_top of B: the series of the last, and then φ_j = B·φ_{j+1} + I/j!. */
static void seed(chain *c, int ell, int degree)
{
    const shape s = c->s;
    memset(c->phis[ell], 0, 2 * s.size * sizeof(double));
    for (int k = degree; k > 0; k--) {
        if (k % POWERS == 0 && k < degree) {
            multiply(c, c->spares[0], c->powers[POWERS - 1], c->phis[ell]);
            exchange(&c->spares[0], &c->phis[ell]);
        }
        add(s.size, s.size, c->phis[ell], c->reciprocals[ell + k], c->powers[(k - 1) % POWERS]);
    }
    add_identity(s, c->phis[ell], c->reciprocals[ell]);
    for (int j = ell - 1; j >= 0; j--) {
        multiply(c, c->phis[j], c->powers[0], c->phis[j + 1]);
        add_identity(s, c->phis[j], c->reciprocals[j]);
    }
}

/* Replace φ_j(B) by φ_j(2B). The lower orders must still be at B. */
static void double_order(chain *c, int j)
{
    const size_t size = c->s.size;
    const double shrink = ldexp(1, -j);
    double *result = c->spares[0];
    multiply(c, result, c->phis[0], c->phis[j]);
    for (int i = 1; i <= j; i++) add(size, size, result, c->reciprocals[j - i], c->phis[i]);
    for (size_t i = 0; j && i < 2 * size; i++) result[i] *= shrink;
    exchange(&c->spares[0], &c->phis[j]);
}

/* φ_1..φ_top from φ_0, by φ_{j+1} = A⁻¹·(φ_j − I/j!). */
static void divide(chain *c, int ell, const double *inverse)
{
    for (int j = 0; j < ell; j++) {
        memcpy(c->spares[0], c->phis[j], 2 * c->s.size * sizeof(double));
        add_identity(c->s, c->spares[0], (pair){-c->reciprocals[j].high, -c->reciprocals[j].low});
        multiply(c, c->phis[j + 1], inverse, c->spares[0]);
    }
}

/* Overwrite `value` by the function of order j, and tell three norms: the result's, that of its
 * change, and that of φ_j. */
static void deliver(chain *c, int j, int inverts, double *value, double *norms)
{
    const shape s = c->s;
    const double *result = c->phis[j];
    norms[2] = norm(s.n, s.stride, result);
    if (inverts) {
        invert(s, c->spares[0], c->phis[j]);
        result = c->spares[0];
    }
    for (int i = 0; i < s.n; i++)
        for (int k = 0; k < s.n; k++) value[i * s.n + k] -= result[i * s.stride + k];
    norms[0] = norm(s.n, s.stride, result), norms[1] = norm(s.n, s.n, value);
    for (int i = 0; i < s.n; i++) memcpy(value + i * s.n, result + i * s.stride, s.n * sizeof(double));
}

/* Write the function of t·a of this `kind` to `values`, for each of the ascending `orders`. The norm
 * of t·a/2^most_scaling must be within REACH. A run with plain products fills `values` first.
 * `norms` gets those of `deliver` for each order, the scaling, and ‖φ_0‖ at each level that is
 * doubled. Return the number of products, or −1 for want of memory. */
int psimpi_small_chain(int n, const double *a, double t, int most_scaling, int count,
                       const int32_t *orders, int kind, int threads, double *values, double *norms)
{
    /* With an odd number of cache lines a row, the entries of a column do not evict each other. */
    const int stride = ((n + LANES - 1) / LANES | 1) * LANES, ell = orders[count - 1];
    const size_t rows = (n + ROWS - 1) / ROWS * ROWS;
    chain c = {.s = {n, stride, rows * stride, is_symmetric(n, a)}, .threads = threads};
    const size_t matrix = 2 * c.s.size, line = LANES * sizeof(double);
    char *memory = calloc((POWERS + SPARES + ell + 2) * matrix * sizeof(double) + line, 1);
    if (!memory) return -1;
    double *next = (double *)(memory + line - (uintptr_t)memory % line);
    for (int k = 0; k < POWERS; k++, next += matrix) c.powers[k] = next;
    for (int k = 0; k < SPARES; k++, next += matrix) c.spares[k] = next;
    for (int k = 0; k <= ell; k++, next += matrix) c.phis[k] = next;
    c.reciprocals[0] = (pair){1, 0};
    for (int k = 1; k <= ell + MOST_DEGREE; k++)
        c.reciprocals[k] = quotient(c.reciprocals[k - 1], (pair){k, 0});

    double *inverse = next;
    const int divides = kind == PHI_BY_DIVISION, chained = divides ? 0 : ell;
    if (divides) {
        load(c.s, c.spares[0], a, t);
        invert(c.s, inverse, c.spares[0]);
    }

    for (c.precise = 0; c.precise <= 1; c.precise++) {
        int degree;
        const int scaling = store_powers(&c, a, t, most_scaling, chained, &degree);
        seed(&c, chained, degree);
        norms[3 * count] = scaling;
        for (int level = 0; level < scaling; level++) {
            norms[3 * count + 1 + level] = norm(n, stride, c.phis[0]);
            if (level + 1 < scaling || divides)
                for (int j = chained; j >= 0; j--) double_order(&c, j);
            else
                for (int k = count - 1; k >= 0; k--) double_order(&c, orders[k]);
        }
        if (divides) divide(&c, ell, inverse);
        int finite = 0;
        for (int k = 0; k < count; k++) {
            deliver(&c, orders[k], kind == PSI, values + (size_t)k * n * n, norms + 3 * k);
            finite += isfinite(norms[3 * k + 2]) != 0;
        }
        if (!finite) break; /* more digits cure no overflow */
    }
    free(memory);
    return c.products;
}

/* ‖a⁻¹‖∞ by Gauss–Jordan elimination in double precision. A zero pivot leaves no finite number. */
void psimpi_small_inverse_norm(int n, const double *a, double *result)
{
    double *x = malloc((size_t)n * n * sizeof(double));
    if (!x) return;
    memcpy(x, a, (size_t)n * n * sizeof(double));
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++) if (fabs(x[i * n + k]) > fabs(x[best * n + k])) best = i;
        double *row = x + k * n;
        const double reciprocal = 1 / x[best * n + k];
        x[best * n + k] = 1; /* the inverse takes the place of the eliminated columns */
        for (int j = 0; j < n; j++) {
            const double entry = x[best * n + j];
            x[best * n + j] = row[j], row[j] = reciprocal * entry;
        }
        for (int i = 0; i < n; i++) {
            if (i == k) continue;
            const double factor = x[i * n + k];
            x[i * n + k] = 0;
            for (int j = 0; j < n; j++) x[i * n + j] -= factor * row[j];
        }
    }
    *result = norm(n, n, x); /* the columns are out of order, which changes no row's sum */
    free(x);
}
