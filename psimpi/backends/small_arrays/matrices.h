/* Square matrices, real or complex, in double or double-double: storage, sums and norms. */
#pragma once
#include "pairs.h"

#define MOST_ORDER 32
#define MOST_POWERS 5
#define MOST_MATRICES (MOST_ORDER + MOST_POWERS + 9)

/* How products are formed. The last two keep double-double numbers; see products.h. */
enum { PLAIN, SLICED, PAIRS };
/* The value is the sign with which the imaginary part is mirrored. */
enum { HERMITIAN = -1, UNSYMMETRIC, SYMMETRIC };

typedef void dgemm(const char *, const char *, const int *, const int *, const int *,
                   const double *, const double *, const int *, const double *, const int *,
                   const double *, double *, const int *);

/* What all matrices of a computation share. A matrix is a sequence of planes: its real part, any
 * imaginary part, and then the low words of those. Each plane is padded to whole lanes with 0. */
typedef struct {
    int n, rows, stride, parts;
    size_t plane, extent; /* the entries of one plane, and of all high words */
    int arithmetic, symmetry;
    int has_faint_part; /* an imaginary one, which must keep its own digits, as in a complex step */
    double products;    /* so far, counted in plain products of full matrices */
    dgemm *blas;
    double *unused, *free[MOST_MATRICES];
    int free_count;
} space;

/* Entries are zero more than `lower` places below the diagonal, or `upper` above it. */
typedef struct {
    double *x;
    int lower, upper;
} matrix;

INLINE int at_most(int a, int b) { return a < b ? a : b; }
INLINE int at_least(int a, int b) { return a > b ? a : b; }
INLINE int padded(int n) { return (n + HALF - 1) / HALF * HALF; }

static space space_for(int n, int parts, dgemm *blas)
{
    /* The rows of a column would evict each other from the cache if they were 2ᵏ bytes apart. */
    const int rows = padded(n), stride = rows + (rows % 64 ? 0 : HALF);
    const size_t plane = (size_t)rows * stride;
    return (space){n, rows, stride, parts, plane, parts * plane, .blas = blas};
}

INLINE size_t doubles_in_matrix(const space *s) { return s->extent << (s->arithmetic != PLAIN); }

/* Storage is reused at once, so that the most that is ever touched is the most in use. */
INLINE matrix take(space *s)
{
    if (s->free_count) return (matrix){s->free[--s->free_count], s->n, s->n};
    s->unused += doubles_in_matrix(s);
    return (matrix){s->unused - doubles_in_matrix(s), s->n, s->n};
}

INLINE void give(space *s, matrix a) { s->free[s->free_count++] = a.x; }

INLINE void clear(double *x, size_t count)
{
    if (count > 64) memset(x, 0, count * sizeof(double));
    else for (size_t i = 0; i < count; i += HALF) *(volatile lanes *)(x + i) = (lanes){0};
}

/* Return t·a, for an array in NumPy's layout. */
INLINE matrix load(space *s, const double *a, double t)
{
    const matrix result = take(s);
    const int n = s->n;
    if (n < 64 || s->arithmetic != PLAIN) clear(result.x, doubles_in_matrix(s));
    else for (int p = 0; p < s->parts; p++) {
        for (int i = 0; i < n; i++)
            memset(result.x + p * s->plane + i * s->stride + n, 0,
                   (s->stride - n) * sizeof(double));
        memset(result.x + p * s->plane + n * s->stride, 0,
               (s->rows - n) * s->stride * sizeof(double));
    }
    for (int i = 0; i < n; i++, a += n * s->parts) {
        double *restrict row = result.x + i * s->stride;
        if (s->parts == 1) for (int j = 0; j < n; j++) row[j] = t * a[j];
        else
            for (int j = 0; j < n; j++) row[j] = t * a[2 * j], row[s->plane + j] = t * a[2 * j + 1];
        for (int p = 0; s->arithmetic != PLAIN && fabs(t) != 1 && p < s->parts; p++)
            for (int j = 0; j < n; j++)
                row[s->extent + p * s->plane + j] =
                    fma(t, a[s->parts * j + p], -row[p * s->plane + j]);
    }
    return result;
}

/* Write the high words in NumPy's layout. */
INLINE void store(const space *s, matrix a, double *restrict out)
{
    for (int i = 0; i < s->n; i++, out += s->n * s->parts) {
        const double *row = a.x + i * s->stride;
        if (s->parts == 1) for (int j = 0; j < s->n; j++) out[j] = row[j];
        else for (int j = 0; j < s->n; j++) out[2 * j] = row[j], out[2 * j + 1] = row[s->plane + j];
    }
}

INLINE void add_identity(const space *s, matrix a, pair shift)
{
    for (int i = 0; shift.high != 0 && i < s->n; i++) {
        double *entry = a.x + i * (s->stride + 1);
        if (s->arithmetic == PLAIN) *entry += shift.high;
        else {
            const pair sum = plus_product((pair){*entry, entry[s->extent]}, exactly(1), shift);
            *entry = sum.high, entry[s->extent] = sum.low;
        }
    }
}

INLINE void plain_sum(size_t extent, double *y, int count, const pair *c, const matrix *terms)
{
    for (size_t i = 0; i < extent; i += 4 * HALF) { /* a plane is a multiple of that */
        lanes sums[4] = {{0}};
        for (int k = 0; k < count; k++)
            UNROLLED for (int h = 0; h < 4; h++)
                sums[h] += c[k].high * AT(terms[k].x + i + h * HALF);
        UNROLLED for (int h = 0; h < 4; h++) AT(y + i + h * HALF) = sums[h];
    }
}

static void precise_sum(size_t extent, double *y, int count, const pair *c, const matrix *terms)
{
    for (size_t i = 0; i < extent; i += 2 * HALF) {
        lanes sums[2] = {{0}}, errors[2] = {{0}};
        for (int k = 0; k < count; k++)
            UNROLLED for (int h = 0; h < 2; h++) {
                const lanes *x = (const lanes *)(terms[k].x + i) + h;
                lanes product = {0}, carry;
                fuse(&product, c[k].high, x);
                lanes error = -product;
                fuse(&error, c[k].high, x);
                TWO_SUM(sums[h], carry, sums[h], product);
                errors[h] += carry + (error + c[k].low * *x + c[k].high * x[extent / HALF]);
            }
        UNROLLED for (int h = 0; h < 2; h++)
            TWO_SUM(AT(y + i + h * HALF), AT(y + extent + i + h * HALF), sums[h], errors[h]);
    }
}

/* y ← shift·I + Σ c[k]·terms[k], of which y may be one. A `rough` sum is only in double. */
INLINE void combine(const space *s, matrix *y, int count, const pair *c, const matrix *terms,
                    pair shift, int rough)
{
    int lower = 0, upper = 0;
    for (int k = 0; k < count; k++)
        lower = at_least(lower, terms[k].lower), upper = at_least(upper, terms[k].upper);
    if (s->arithmetic == PLAIN || rough) plain_sum(s->extent, y->x, count, c, terms);
    else precise_sum(s->extent, y->x, count, c, terms);
    if (s->arithmetic != PLAIN && rough) clear(y->x + s->extent, s->extent);
    y->lower = lower, y->upper = upper;
    add_identity(s, *y, shift);
}

/* Return shift·I + c·a, as a new matrix. */
INLINE matrix affine(space *s, double c, matrix a, pair shift)
{
    matrix result = take(s);
    combine(s, &result, 1, &(pair){c, 0}, &a, shift, 0);
    return result;
}

/* The ∞-norm, with |Re| + |Im| for a modulus, and the square of the Frobenius norm. */
typedef struct { double norm, squares; } sizes;

INLINE sizes sizes_of(const space *s, matrix a)
{
    double most = 0;
    lanes squares = {0};
    for (int i = 0; i < s->n; i++) {
        lanes sum = {0}, own_squares = {0};
        for (int p = 0; p < s->parts; p++)
            for (int j = 0; j < s->rows; j += HALF) {
                const lanes x = AT(a.x + p * s->plane + i * s->stride + j);
                sum += MODULI(x), own_squares += x * x;
            }
        most = larger(most, TOTAL(sum)), squares += own_squares;
    }
    return (sizes){most, TOTAL(squares)};
}

INLINE double norm(const space *s, matrix a) { return sizes_of(s, a).norm; }

/* Complete a symmetric or Hermitian matrix from its upper triangle, in so many planes. */
static void mirror(const space *s, double *x, int planes)
{
    const int n = s->n, stride = s->stride, block = 2 * LANES;
    for (int p = 0; p < planes; p++, x += s->plane) {
        const double sign = p % s->parts ? s->symmetry : 1;
        for (int first = 0; first < n; first += block)
            for (int i = first; i < n; i++)
                for (int j = first; j < at_most(i, first + block); j++)
                    x[i * stride + j] = sign * x[j * stride + i];
        for (int i = 0; sign < 0 && i < n; i++) x[i * (stride + 1)] = 0;
    }
}
