/* What the squaring chain needs to know of a matrix: its norms, bands, symmetry and balancing. */
#pragma once
#include "matrices.h"

#define BALANCING_GAIN 4 /* in the norm, which saves two doublings */
#define MOST_SWEEPS 60
#define UNEVEN                                                                                     \
    0x1p10 /* rates this far apart give small entries that are of interest by themselves */
#define HUGE_RATES 0x1p26 /* as in operators/structure.py */

/* The matrix is B = D⁻¹·t·a·D, where D has the `scales`, or is I if those are NULL. */
typedef struct {
    const double *a;
    double t, *scales, spread;
    int lower, upper;
    double norm, shift, shifted_norm; /* ‖B‖, and ‖B − shift·I‖ */
    double rates;                     /* the ratio of the fastest to the slowest, or to 1 */
} survey;

INLINE int is_triangular(const survey *A) { return !A->lower || !A->upper; }

/* a ← D⁻¹·a·D, or the reverse. */
static void rescale(const space *s, matrix a, const double *scales, int reverse)
{
    for (double *x = a.x; scales && x < a.x + doubles_in_matrix(s); x += s->plane)
        for (int i = 0; i < s->n; i++)
            for (int j = 0; j < s->n; j++)
                x[i * s->stride + j] *= reverse ? scales[i] / scales[j] : scales[j] / scales[i];
}

/* Return B. */
INLINE matrix surveyed_matrix(space *s, const survey *found)
{
    matrix a = load(s, found->a, found->t);
    rescale(s, a, found->scales, 0);
    a.lower = found->lower, a.upper = found->upper;
    return a;
}

INLINE double modulus_at(const space *s, matrix a, int i, int j)
{
    const double *entry = a.x + i * s->stride + j;
    return fabs(*entry) + (s->parts == 2 ? fabs(entry[s->plane]) : 0);
}

/* Find the norms. Return about the least norm that balancing could reach. */
INLINE double find_norms(space *s, matrix a, survey *found)
{
    double rows[s->n], columns[s->stride], of_part[2] = {0}, trace = 0;
    clear(columns, s->stride);
    for (int i = 0; i < s->n; i++) {
        rows[i] = 0, trace += a.x[i * (s->stride + 1)];
        for (int p = 0; p < s->parts; p++) {
            lanes sum = {0};
            for (int j = 0; j < s->rows; j += HALF) {
                const lanes x = MODULI(AT(a.x + p * s->plane + i * s->stride + j));
                sum += x, AT(columns + j) += x;
            }
            rows[i] += TOTAL(sum), of_part[p] += TOTAL(sum);
        }
    }
    double norm = 0, shifted = 0, products = 0, slowest = INFINITY, fastest = 0;
    const double shift = trace / s->n;
    for (int i = 0; i < s->n; i++) {
        const double own = a.x[i * (s->stride + 1)], rate = smaller(rows[i], columns[i]);
        norm = larger(norm, rows[i]),
        shifted = larger(shifted, rows[i] - fabs(own) + fabs(own - shift));
        products = larger(products, rows[i] * columns[i]);
        slowest = smaller(slowest, rate), fastest = larger(fastest, rate);
    }
    found->norm = norm, found->rates = fastest / larger(slowest, 1);
    found->shift = shifted < norm ? shift : 0, found->shifted_norm = smaller(shifted, norm);
    s->has_faint_part = UNEVEN * of_part[1] < of_part[0];
    return sqrt(products);
}

/* Osborne's iteration, in powers of two. As in LAPACK the sums include the diagonal, so a
 * triangular matrix is not scaled without end. */
static void find_scales(const space *s, matrix a, double *scales)
{
    for (int i = 0; i < s->n; i++) scales[i] = 1;
    for (int sweep = 0, changed = 1; changed && sweep < MOST_SWEEPS; sweep++) {
        changed = 0;
        for (int i = 0; i < s->n; i++) {
            double row = 0, column = 0;
            for (int j = 0; j < s->n; j++) {
                const double ratio = scales[j] / scales[i];
                row += modulus_at(s, a, i, j) * ratio, column += modulus_at(s, a, j, i) / ratio;
            }
            if (!(row > 0 && column > 0 && isfinite(row + column))) continue;
            const int step = (ilogb(row) - ilogb(column)) / 2;
            if (step && abs(ilogb(scales[i]) + step) < 200)
                scales[i] = ldexp(scales[i], step), changed = 1;
        }
    }
}

INLINE void find_bands(const space *s, matrix a, survey *found)
{
    int lower = 0, upper = 0;
    for (int i = 0, k = s->n - 1; k >= 0; i++, k--) {
        for (int j = s->n - 1; j > i + upper; j--) if (modulus_at(s, a, i, j) != 0) upper = j - i;
        for (int j = 0; j < k - lower; j++) if (modulus_at(s, a, k, j) != 0) lower = k - j;
    }
    found->lower = lower, found->upper = upper;
}

INLINE int mirrors(const space *s, const double *x, int band, double sign)
{
    for (int i = 0; i < s->n; i++)
        for (int j = at_least(i - band, 0); j <= i; j++)
            if (x[i * s->stride + j] != sign * x[j * s->stride + i]) return 0;
    return 1;
}

/* Survey t·a, and enter its symmetry in the space. `scales` is room for n numbers. */
INLINE survey survey_of(space *s, const double *array, double t, double *scales)
{
    survey found = {array, t, .spread = 1};
    const matrix a = load(s, array, t);
    const double balanced_norm = find_norms(s, a, &found);
    find_bands(s, a, &found);
    s->symmetry = UNSYMMETRIC;
    if (found.lower == found.upper && mirrors(s, a.x, found.lower, 1)) {
        if (s->parts == 1 || mirrors(s, a.x + s->plane, found.lower, 1)) s->symmetry = SYMMETRIC;
        else if (mirrors(s, a.x + s->plane, found.lower, -1)) s->symmetry = HERMITIAN;
    }
    if (BALANCING_GAIN * larger(balanced_norm, 1) < found.norm) {
        survey balanced = found;
        find_scales(s, a, balanced.scales = scales);
        rescale(s, a, scales, 0);
        find_norms(s, a, &balanced);
        double least = scales[0], most = least;
        for (int i = 0; i < s->n; i++)
            least = smaller(least, scales[i]), most = larger(most, scales[i]);
        balanced.spread = most / least;
        if (BALANCING_GAIN * balanced.norm < found.norm) found = balanced;
    }
    give(s, a);
    return found;
}
