/* Products of square matrices in the three arithmetics. They skip what lies outside the bands, and
 * the lower triangle of a symmetric result. */
#pragma once
#include "gemm.h"

#define THREE_FOR_FOUR_FROM 20 /* the order from which a saved real product outweighs the sums */
#define SLICE_BITS 26          /* so that a sum of products of two slices is exact */
#define PAIRS_UNIT 0x1p-100

/* The part of a product that some rows need: its terms and its columns, as half-open ranges. */
typedef struct { int first_term, end_term, first_column, end_column; } reach;

typedef struct {
    matrix a, b;       /* only their bands are read */
    int only_upper;
} pattern;

INLINE reach reach_of(const space *s, const pattern *p, int row, int end_row)
{
    const int first = at_least(row - p->a.lower, 0), end = at_most(end_row + p->a.upper, s->n);
    const int column = at_least(first - p->b.lower, p->only_upper ? row : 0);
    return (reach){first, end, column / HALF * HALF, at_most(padded(end + p->b.upper), s->rows)};
}

INLINE int is_full(const space *s, const pattern *p)
{
    const int narrowest = at_most(at_most(p->a.lower, p->a.upper), at_most(p->b.lower, p->b.upper));
    return s->n <= 2 * HALF || (!p->only_upper && 4 * narrowest >= 3 * s->n);
}

/* One plane of c ← keep·c + alpha·a·b. */
INLINE void plane_product(space *s, const pattern *p, double alpha, double *a, double *b, int keep,
                          double *c)
{
    const view x = {a, s->stride}, y = {b, s->stride}, z = {c, s->stride};
    if (is_full(s, p)) {
        gemm(s, s->rows, s->stride, s->n, alpha, x, y, keep, z);
        s->products += 1.0 / (s->parts * s->parts);
        return;
    }
    if (!keep) clear(c, s->plane);
    const int height = s->n < 3 * BLAS_FROM    ? HALF
                       : s->n < 12 * BLAS_FROM ? BLAS_FROM
                                               : 2 * BLAS_FROM;
    double work = 0;
    for (int i = 0; i < s->rows; i += height) {
        const int rows = at_most(height, s->rows - i);
        const reach r = reach_of(s, p, i, i + rows);
        const int columns = r.end_column - r.first_column, terms = r.end_term - r.first_term;
        gemm(s, rows, columns, terms, alpha, from(x, i, r.first_term),
             from(y, r.first_term, r.first_column), 1, from(z, i, r.first_column));
        work += (double)rows * columns * terms;
    }
    s->products += work / ((double)s->n * s->plane * s->parts * s->parts);
}

/* The high words of c ← Σ a[k]·b[k], in double precision.
 *
 * A complex product takes three real ones, as the imaginary part of (p + iq)·(r + is) is
 * (p + q)·(r + s) − pr − qs. That is accurate only relative to the modulus. */
static void plain_products(space *s, const pattern *p, int count, double *const *a,
                           double *const *b, double *c)
{
    const size_t im = s->plane;
    if (s->parts == 1 || s->n < THREE_FOR_FOUR_FROM || s->has_faint_part) {
        for (int k = 0; k < count; k++) {
            plane_product(s, p, 1, a[k], b[k], k > 0, c);
            if (s->parts == 1) continue;
            plane_product(s, p, -1, a[k] + im, b[k] + im, 1, c);
            plane_product(s, p, 1, a[k], b[k] + im, k > 0, c + im);
            plane_product(s, p, 1, a[k] + im, b[k], 1, c + im);
        }
        return;
    }
    const matrix scratch = take(s);
    double *x = scratch.x, *y = x + im;
    for (int k = 0; k < count; k++) {
        for (size_t i = 0; i < im; i += HALF)
            AT(x + i) = AT(a[k] + i) + AT(a[k] + im + i),
            AT(y + i) = AT(b[k] + i) + AT(b[k] + im + i);
        plane_product(s, p, 1, x, y, k > 0, c + im);
    }
    for (int k = 0; k < count; k++) {
        plane_product(s, p, 1, a[k], b[k], k > 0, c);
        plane_product(s, p, 1, a[k] + im, b[k] + im, k > 0, x);
    }
    for (size_t i = 0; i < im; i += HALF)
        AT(c + im + i) = AT(c + im + i) - AT(c + i) - AT(x + i), AT(c + i) -= AT(x + i);
    give(s, scratch);
}

/* Adding this number rounds a vector with these `squares` to so many bits of its length. */
INLINE double rounder(double squares, int bits)
{
    const union { double value; int64_t bits; } length = {sqrt(squares)};
    const union { int64_t bits; double value; } below = {length.bits & 0x7FF0000000000000};
    return below.value * power_of_two(53 - bits) * 1.5;
}

/* Cut a into short numbers and a rest, on one grid for each row, or else for each column. */
static matrix sliced(space *s, matrix a, int by_rows, int bits)
{
    const matrix slices = take(s);
    double rounders[s->stride];
    if (!by_rows) {
        clear(rounders, s->stride);
        for (const double *row = a.x; row < a.x + s->extent; row += s->stride)
            for (int j = 0; j < s->stride; j += HALF) AT(rounders + j) += AT(row + j) * AT(row + j);
        for (int j = 0; j < s->stride; j++) rounders[j] = rounder(rounders[j], bits);
    }
    for (size_t row = 0; row < s->plane; row += s->stride) {
        lanes squares = {0};
        for (size_t i = row; by_rows && i < s->extent; i += s->plane)
            for (int j = 0; j < s->stride; j += HALF) squares += AT(a.x + i + j) * AT(a.x + i + j);
        const lanes own = (lanes){0} + (by_rows ? rounder(TOTAL(squares), bits) : 0);
        for (size_t i = row; i < s->extent; i += s->plane)
            for (int j = 0; j < s->stride; j += HALF) {
                const lanes x = AT(a.x + i + j), shift = by_rows ? own : AT(rounders + j);
                const lanes head = (x + shift) - shift;
                AT(slices.x + i + j) = head;
                AT(slices.x + s->extent + i + j) = (x - head) + AT(a.x + s->extent + i + j);
            }
    }
    return slices;
}

/* The relative error of a sliced product. Rounding in the rests has no pattern, and adds up so. */
INLINE double sliced_unit(const space *s)
{
    return UNIT_ROUNDOFF * power_of_two(-SLICE_BITS) * 4 * sqrt(s->n) * s->parts;
}

/* Three plain products, of which that of the short numbers is exact (Ozaki, Ogita, Oishi and Rump).
 * By Cauchy and Schwarz its sums stay below the product of the two lengths. */
static void sliced_product(space *s, const pattern *p, double *c)
{
    const matrix x = sliced(s, p->a, 1, SLICE_BITS + 1 - s->parts);
    const matrix y = sliced(s, p->b, 0, SLICE_BITS);
    plain_products(s, p, 1, &x.x, &y.x, c);
    plain_products(s, p, 2, (double *[]){x.x, x.x + s->extent},
                   (double *[]){y.x + s->extent, p->b.x}, c + s->extent);
    for (size_t i = 0; i < s->extent; i += HALF)
        TWO_SUM(AT(c + i), AT(c + s->extent + i), AT(c + i), AT(c + s->extent + i));
    give(s, y), give(s, x);
}

/* Add sign·a·b to the sums of a tile, and what that rounds away to their errors. */
INLINE void add_pairs(const space *s, reach r, const double sign, const double *a, const double *b,
                      lanes *sums, lanes *errors)
{
    const size_t stride = s->stride, extent = s->extent;
    for (int k = r.first_term; k < r.end_term; k++) {
        const lanes high = sign * AT(b + k * stride), low = sign * AT(b + extent + k * stride);
        UNROLLED for (int i = 0; i < HALF; i++) {
            const double *left = a + i * stride + k;
            lanes error = sums[i];
            fuse(sums + i, *left, &high);
            error -= sums[i];
            fuse(&error, *left, &high);
            errors[i] += error + *left * low + left[extent] * high;
        }
    }
}

/* Each entry gets an error of about 2⁻¹⁰⁰·Σ|a|·|b|, however small it is. Its sum starts from four
 * times that total, so it never halves or doubles, and two partial sums differ exactly. */
static void pairs_product(space *s, const pattern *p, double *c)
{
    const matrix moduli = take(s), starts = take(s);
    const size_t im = s->plane, stride = s->stride;
    double *const a = p->a.x, *const b = p->b.x;
    for (size_t i = 0; i < im; i += HALF) {
        lanes x = MODULI(AT(a + i)), y = MODULI(AT(b + i));
        if (s->parts == 2) x += MODULI(AT(a + im + i)), y += MODULI(AT(b + im + i));
        AT(moduli.x + i) = x, AT(moduli.x + im + i) = y;
    }
    const double before = s->products;
    plane_product(s, p, 4, moduli.x, moduli.x + im, 0, starts.x);
    s->products += 4 * s->parts * s->parts * (s->products - before);
    if (!is_full(s, p) || s->stride > s->rows) clear(c, 2 * s->extent);
    for (int row = 0; row < s->rows; row += HALF) {
        const reach r =
            is_full(s, p) ? (reach){0, s->n, 0, s->rows} : reach_of(s, p, row, row + HALF);
        for (int j = r.first_column; j < r.end_column; j += HALF)
            for (int part = 0; part < s->parts; part++) {
                const double *left = a + row * stride, *start = starts.x + row * stride + j;
                lanes sums[HALF], errors[HALF] = {{0}};
                UNROLLED for (int i = 0; i < HALF; i++) sums[i] = AT(start + i * stride);
                add_pairs(s, r, 1, left, b + part * im + j, sums, errors);
                if (part) add_pairs(s, r, 1, left + im, b + j, sums, errors);
                else if (s->parts == 2) add_pairs(s, r, -1, left + im, b + im + j, sums, errors);
                UNROLLED for (int i = 0; i < HALF; i++) {
                    double *y = c + part * im + (row + i) * stride + j;
                    TWO_SUM(AT(y), AT(y + s->extent), sums[i] - AT(start + i * stride), errors[i]);
                }
            }
    }
    give(s, starts), give(s, moduli);
}

enum { ROUGH = 1, UNRELATED = 2 }; /* double precision will do; the factors need not commute */

/* Return a·b. Functions of one symmetric or Hermitian matrix have a product of that kind. */
INLINE matrix product(space *s, matrix a, matrix b, int options)
{
    matrix c = take(s);
    const pattern p = {a, b, s->symmetry != UNSYMMETRIC && !(options & UNRELATED)};
    const int is_plain = s->arithmetic == PLAIN || options & ROUGH;
    if (is_plain && s->parts == 1) plane_product(s, &p, 1, a.x, b.x, 0, c.x);
    else if (is_plain) plain_products(s, &p, 1, &a.x, &b.x, c.x);
    else if (s->arithmetic == SLICED) sliced_product(s, &p, c.x);
    else pairs_product(s, &p, c.x);
    if (is_plain && s->arithmetic != PLAIN) clear(c.x + s->extent, s->extent);
    if (p.only_upper && !is_full(s, &p)) mirror(s, c.x, s->parts << !is_plain);
    c.lower = at_most(a.lower + b.lower, s->n), c.upper = at_most(a.upper + b.upper, s->n);
    return c;
}
