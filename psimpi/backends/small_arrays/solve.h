/* Linear systems, by recursive LU factors with row pivoting (Toledo) in double precision, which are
 * refined to the precision of the space. */
#pragma once
#include "products.h"

#define MOST_REFINEMENTS 8
#define PROBES HALF /* random vectors, which go through a matrix together */

/* The diagonal holds the reciprocals of U's. A zero pivot leaves numbers that are not finite. */
typedef struct {
    matrix lu;
    int *pivots;
    double gain; /* about the 2-norm of the inverse */
} factors;

/* So many columns of some rows, with their imaginary parts at the distance `plane`. */
typedef struct {
    view v;
    int columns;
    size_t plane;
} block;

INLINE block whole(const space *s, matrix a)
{
    return (block){{a.x, s->stride}, s->stride, s->plane};
}

/* Row i of x becomes keep·itself + sign·c·(row k), for the entry c of a matrix. */
INLINE void update_row(const space *s, block x, int i, const int keep, const double sign,
                       const double *c, int k)
{
    double *y = from(x.v, i, 0).x, *z = from(x.v, k, 0).x;
    const double re = sign * *c, im = s->parts == 2 ? sign * c[s->plane] : 0;
    if (s->parts == 1)
        for (int j = 0; j < x.columns; j += HALF)
            AT(y + j) = (keep ? AT(y + j) : (lanes){0}) + re * AT(z + j);
    else
        for (int j = 0; j < x.columns; j += HALF) {
            const lanes p = AT(z + j), q = AT(z + x.plane + j);
            AT(y + j) = (keep ? AT(y + j) : (lanes){0}) + re * p - im * q;
            AT(y + x.plane + j) = (keep ? AT(y + x.plane + j) : (lanes){0}) + re * q + im * p;
        }
}

INLINE void swap_rows(const space *s, block x, int i, int k)
{
    for (int p = 0; i != k && p < s->parts; p++) {
        double *y = from(x.v, i, 0).x + p * x.plane, *z = from(x.v, k, 0).x + p * x.plane;
        for (int j = 0; j < x.columns; j += HALF) {
            const lanes kept = AT(y + j);
            AT(y + j) = AT(z + j), AT(z + j) = kept;
        }
    }
}

INLINE int middle_of(int first, int end) { return first + padded((end - first) / 2); }

/* Divide the rows from `first` to `end` by that diagonal block of L. */
static void forward(const space *s, view lu, int first, int end, block x)
{
    if (end - first == HALF) {
        for (int i = first + 1; i < at_most(end, s->n); i++)
            for (int k = first; k < i; k++) update_row(s, x, i, 1, -1, from(lu, i, k).x, k);
        return;
    }
    const int middle = middle_of(first, end);
    forward(s, lu, first, middle, x);
    gemm_of_parts(s, end - middle, x.columns, middle - first, -1, from(lu, middle, first),
                  from(x.v, first, 0), 1, from(x.v, middle, 0), x.plane);
    forward(s, lu, middle, end, x);
}

/* The same for U. */
static void backward(const space *s, view lu, int first, int end, block x)
{
    if (end - first == HALF) {
        for (int i = at_most(end, s->n) - 1; i >= first; i--) {
            for (int k = i + 1; k < at_most(end, s->n); k++)
                update_row(s, x, i, 1, -1, from(lu, i, k).x, k);
            update_row(s, x, i, 0, 1, from(lu, i, i).x, i);
        }
        return;
    }
    const int middle = middle_of(first, end);
    backward(s, lu, middle, end, x);
    gemm_of_parts(s, middle - first, x.columns, end - middle, -1, from(lu, first, middle),
                  from(x.v, middle, 0), 1, from(x.v, first, 0), x.plane);
    backward(s, lu, first, middle, x);
}

/* Eliminate column k, within its lane of columns. */
INLINE void eliminate(const space *s, factors *f, int k)
{
    const size_t im = s->plane, stride = s->stride;
    const int is_complex = s->parts == 2, place = k % HALF;
    double *column = f->lu.x + k, largest = -1;
    for (int i = k; i < s->n; i++) {
        const double size =
            fabs(column[i * stride]) + (is_complex ? fabs(column[im + i * stride]) : 0);
        if (size > largest || i == k) largest = size, f->pivots[k] = i;
    }
    swap_rows(s, whole(s, f->lu), k, f->pivots[k]);
    double *pivot = column + k * stride, re = 1 / *pivot, imag = 0;
    if (is_complex) {
        const double p = *pivot / largest, q = pivot[im] / largest,
                     scale = 1 / ((p * p + q * q) * largest);
        re = p * scale, pivot[im] = imag = -q * scale;
    }
    *pivot = re;
    /* One update gives both the multiplier, in column k, and the rest of the lane to its right. */
    const lanes places = {0, 1, 2, 3},
                is_own = (lanes)((lane_bits)((lanes){0} + 1) & (places == place));
    const lane_bits is_right = places > place, is_other = places != place;
    const lanes p = (lanes)((lane_bits)AT(pivot - place) & is_right) - is_own;
    const lanes q = is_complex ? (lanes)((lane_bits)AT(pivot + im - place) & is_right) : (lanes){0};
    for (double *entry = pivot + stride; entry < column + s->n * stride; entry += stride) {
        const double x = *entry * re - (is_complex ? entry[im] * imag : 0);
        const double y = is_complex ? *entry * imag + entry[im] * re : 0;
        double *lane = entry - place;
        AT(lane) = (lanes)((lane_bits)AT(lane) & is_other) - x * p + y * q;
        if (is_complex)
            AT(lane + im) = (lanes)((lane_bits)AT(lane + im) & is_other) - x * q - y * p;
    }
}

static void factor_columns(const space *s, factors *f, int first, int end)
{
    if (end - first == HALF) {
        for (int k = first; k < at_most(end, s->n); k++) eliminate(s, f, k);
        return;
    }
    const int middle = middle_of(first, end);
    const view lu = {f->lu.x, s->stride};
    factor_columns(s, f, first, middle);
    forward(s, lu, first, middle, (block){from(lu, 0, middle), end - middle, s->plane});
    gemm_of_parts(s, s->rows - middle, end - middle, middle - first, -1, from(lu, middle, first),
                  from(lu, first, middle), 1, from(lu, middle, middle), s->plane);
    factor_columns(s, f, middle, end);
}

/* x ← a⁻¹·x, in double precision. */
static void substitute(const space *s, const factors *f, block x)
{
    for (int k = 0; k < s->n; k++) swap_rows(s, x, k, f->pivots[k]);
    forward(s, (view){f->lu.x, s->stride}, 0, s->rows, x);
    backward(s, (view){f->lu.x, s->stride}, 0, s->rows, x);
}

INLINE size_t doubles_in_probes(const space *s) { return (size_t)s->parts * s->rows * PROBES; }

/* Fill x with the same real numbers every time. They look random, and their moduli are near 1. */
static block probes_in(const space *s, double *x)
{
    uint32_t state = 1;
    clear(x, doubles_in_probes(s));
    for (int i = 0; i < s->n * PROBES; i++) {
        state = state * 1664525 + 1013904223; /* Knuth's congruence, with its better high bits */
        const double uniform = (int32_t)state * 0x1p-32;
        x[i] = uniform + copysign(0.5, uniform);
    }
    return (block){{x, PROBES}, PROBES, (size_t)s->rows * PROBES};
}

INLINE double largest_in(const double *x, size_t count)
{
    double most = 0;
    for (size_t i = 0; i < count; i++) most = larger(most, fabs(x[i]));
    return most;
}

/* Factor the high words of a. Two steps of inverse iteration find the gain from below. */
static factors factored(space *s, matrix a, int *pivots)
{
    factors f = {take(s), pivots, 0};
    memcpy(f.lu.x, a.x, s->extent * sizeof(double));
    factor_columns(s, &f, 0, s->rows);
    double x[doubles_in_probes(s)], size = 1;
    const block probes = probes_in(s, x);
    for (int step = 0; step < 2; step++) {
        const double before = size;
        substitute(s, &f, probes);
        size = largest_in(x, doubles_in_probes(s));
        f.gain = larger(f.gain, 2 * size / before);
    }
    s->products += 1.0 / 3;
    return f;
}

/* Return a⁻¹·b in the place of b. In double-double, refine it until its relative error is about
 * `unit`, or else raise that to what was reached. */
static matrix solved(space *s, matrix a, const factors *f, matrix b, double *unit)
{
    matrix x = b;
    if (s->arithmetic != PLAIN) {
        x = take(s);
        memcpy(x.x, b.x, s->extent * sizeof(double));
        clear(x.x + s->extent, s->extent);
    }
    substitute(s, f, whole(s, x));
    x.lower = x.upper = s->n, s->products += 1;
    if (s->arithmetic == PLAIN) return x;

    const double size = norm(s, x), least_rate = UNIT_ROUNDOFF * f->gain * norm(s, a);
    double change = size, error = size;
    for (int step = 0; step < MOST_REFINEMENTS && error > *unit * size; step++) {
        matrix correction = product(s, a, x, UNRELATED);
        combine(s, &correction, 2, (pair[]){{1, 0}, {-1, 0}}, (matrix[]){b, correction}, exactly(0),
                0);
        clear(correction.x + s->extent, s->extent);
        substitute(s, f, whole(s, correction));
        combine(s, &x, 2, (pair[]){{1, 0}, {1, 0}}, (matrix[]){x, correction}, exactly(0), 0);
        const double before = change;
        change = norm(s, correction), error = change * larger(change / before, least_rate);
        give(s, correction), s->products += 1;
        if (!(change < before / 2)) break;
    }
    if (!(error <= *unit * size)) *unit = error / size;
    give(s, b);
    return x;
}
