/* Square matrices in double-double arithmetic. Each product whose rounding matters is written as
 * an fma, so a compiler that contracts a*b + c cannot change an error-free transformation. */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "_vectors.h"

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 4") /* which keeps a tile in the registers */
#define ROWS 4 /* of a tile of a product, which has LANES columns */

typedef struct { double high, low; } pair;

/* The lows follow the highs, at the distance `size`. Padding is zero. */
typedef struct {
    int n, stride;
    size_t size;
    int symmetric; /* then a product forms only the tiles that reach the diagonal or lie above it */
} shape;

INLINE pair two_sum(double a, double b)
{
    const double total = a + b, from_b = total - a;
    return (pair){total, (a - (total - from_b)) + (b - from_b)};
}

/* y + c·x */
INLINE pair plus_product(pair y, pair c, pair x)
{
    const double product = fma(c.high, x.high, 0.0);
    const double error = fma(c.low, x.high, fma(c.high, x.low, fma(c.high, x.high, -product)));
    const pair sum = two_sum(y.high, product);
    return two_sum(sum.high, sum.low + (y.low + error));
}

INLINE pair quotient(pair x, pair y)
{
    const double first = x.high / y.high;
    return two_sum(first, plus_product(x, (pair){-first, 0}, y).high / y.high);
}

/* y ← y + c·x for `count` entries, whose lows lie `size` further on. */
static void add(size_t count, size_t size, double *restrict y, pair c, const double *restrict x)
{
    double *restrict y_low = y + size;
    for (size_t i = 0; i < count; i++) {
        const pair sum = plus_product((pair){y[i], y_low[i]}, c, (pair){x[i], x[size + i]});
        y[i] = sum.high, y_low[i] = sum.low;
    }
}

/* sum ← sum + a·b, rounded once. Vectors go by address, which every processor passes alike. */
INLINE void fuse(lanes *sum, double a, const lanes *b)
{
    lanes result;
    for (int i = 0; i < HALF; i++) result[i] = fma(a, (*b)[i], (*sum)[i]);
    *sum = result;
}

/* The columns between which ROWS rows have all their entries. A banded factor skips the rest. */
INLINE void span(shape s, const double *rows, int *first, int *end)
{
    *first = s.n, *end = 0;
    for (int r = 0; r < ROWS; r++, rows += s.stride) {
        for (int k = 0; k < *first; k++) if (rows[k] != 0) *first = k;
        for (int k = s.n; k > *end; k--) if (rows[k - 1] != 0) *end = k;
    }
}

/* The highs of ROWS rows of c ← a·b, from the highs alone. */
static void multiply_highs(shape s, int i, double *c, const double *a, const double *b)
{
    int first, end;
    span(s, a + i * s.stride, &first, &end);
    for (int j = s.symmetric ? i - i % LANES : 0; j < s.n; j += LANES) {
        lanes sums[ROWS][2] = {{{0}}};
        for (int k = first; k < end; k++) {
            const lanes *right = (const lanes *)(b + k * s.stride + j);
            UNROLLED for (int r = 0; r < ROWS; r++)
                UNROLLED for (int h = 0; h < 2; h++)
                    sums[r][h] += a[(i + r) * s.stride + k] * right[h];
        }
        UNROLLED for (int r = 0; r < ROWS; r++)
            UNROLLED for (int h = 0; h < 2; h++)
                ((lanes *)(c + (i + r) * s.stride + j))[h] = sums[r][h];
    }
}

/* Two rows and LANES columns of a product. On entry c holds Σ|a|·|b|. Each sum starts from four
 * times that, so it never halves or doubles, and the difference of two partial sums is exact. */
INLINE void tile(shape s, double *c, const double *a, const double *b, int first, int end)
{
    lanes sums[2][2], errors[2][2] = {{{0}}};
    UNROLLED for (int r = 0; r < 2; r++)
        UNROLLED for (int h = 0; h < 2; h++) sums[r][h] = 4 * ((lanes *)(c + r * s.stride))[h];
    for (int k = first; k < end; k++) {
        const lanes *high = (const lanes *)(b + k * s.stride);
        const lanes *low = (const lanes *)(b + s.size + k * s.stride);
        UNROLLED for (int r = 0; r < 2; r++)
            UNROLLED for (int h = 0; h < 2; h++) {
                const double *left = a + r * s.stride + k;
                lanes error = sums[r][h];
                fuse(&sums[r][h], *left, high + h);
                error -= sums[r][h];
                fuse(&error, *left, high + h);
                errors[r][h] += error + *left * low[h] + left[s.size] * high[h];
            }
    }
    UNROLLED for (int r = 0; r < 2; r++)
        UNROLLED for (int h = 0; h < 2; h++) {
            lanes *high = (lanes *)(c + r * s.stride) + h;
            const lanes sum = sums[r][h] - 4 * *high, error = errors[r][h];
            const lanes total = sum + error, from_error = total - sum;
            *high = total;
            high[s.size / HALF] = (sum - (total - from_error)) + (error - from_error);
        }
}

/* ROWS rows of c ← a·b, each entry with an error of about 2⁻¹⁰⁰·Σ|a|·|b|. `moduli` has |a| and |b|. */
static void multiply_pairs(shape s, int i, double *c, const double *a, const double *b,
                           const double *moduli)
{
    int first, end;
    multiply_highs(s, i, c, moduli, moduli + s.size);
    span(s, a + i * s.stride, &first, &end);
    for (int j = s.symmetric ? i - i % LANES : 0; j < s.n; j += LANES)
        for (int r = i; r < i + ROWS && r < s.n; r += 2)
            tile(s, c + r * s.stride + j, a + r * s.stride, b + j, first, end);
}

/* Complete a symmetric product. */
static void mirror(shape s, double *a)
{
    for (int part = 0; part < 2; part++, a += s.size)
        for (int i = 1; i < s.n; i++)
            for (int j = 0; j < i; j++) a[i * s.stride + j] = a[j * s.stride + i];
}

static void swap_rows(shape s, double *a, int i, int k)
{
    for (int part = 0; part < 2; part++, a += s.size)
        for (int j = 0; j < s.n; j++) {
            const double kept = a[i * s.stride + j];
            a[i * s.stride + j] = a[k * s.stride + j], a[k * s.stride + j] = kept;
        }
}

/* x ← a⁻¹ by elimination with row pivoting, which destroys a. A zero pivot leaves NaNs. */
static void invert(shape s, double *x, double *a)
{
    const int n = s.n, w = s.stride;
#define ENTRY(m, i, j) ((pair){m[(i) * w + (j)], m[s.size + (i) * w + (j)]})
    memset(x, 0, 2 * s.size * sizeof(double));
    for (int i = 0; i < n; i++) x[i * w + i] = 1;
    for (int k = 0; k < n; k++) {
        int pivot = k;
        for (int i = k + 1; i < n; i++) if (fabs(a[i * w + k]) > fabs(a[pivot * w + k])) pivot = i;
        swap_rows(s, a, pivot, k), swap_rows(s, x, pivot, k);
        const pair negated = quotient((pair){-1, 0}, ENTRY(a, k, k));
        for (int i = k + 1; i < n; i++) {
            const pair factor = plus_product((pair){0, 0}, negated, ENTRY(a, i, k));
            add(n - k - 1, s.size, a + i * w + k + 1, factor, a + k * w + k + 1);
            add(n, s.size, x + i * w, factor, x + k * w);
        }
    }
    for (int k = n - 1; k >= 0; k--) {
        const pair reciprocal = quotient((pair){1, 0}, ENTRY(a, k, k));
        for (int j = 0; j < n; j++) {
            const pair value = plus_product((pair){0, 0}, reciprocal, ENTRY(x, k, j));
            x[k * w + j] = value.high, x[s.size + k * w + j] = value.low;
        }
        for (int i = 0; i < k; i++) {
            const pair above = ENTRY(a, i, k);
            add(n, s.size, x + i * w, (pair){-above.high, -above.low}, x + k * w);
        }
    }
#undef ENTRY
}
