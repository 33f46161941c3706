/* f(A) from approximate eigenvalues Z and nearly orthonormal eigenvectors V, which LAPACK found.
 *
 * With G = Vᴴ·(AV − VZ) and S = VᴴV − I, both tiny, and the divided differences Δf of f at Z,
 *
 *     f(A) = V·(f(Z) + Δf∘G − f(Z)·S)·Vᴴ
 *
 * to first order. Only AV − VZ needs more than double precision. */
#pragma once
#include "pass.h"

#define ROUNDED 0x1p-44 /* of the norm: what forming c·H + s·I in several steps may have left */
#define CONFLUENT 1e-5 /* for closer eigenvalues, a divided difference is the mean derivative */

typedef struct { double re, im; } complex_number;

INLINE complex_number entry_of(const space *s, matrix a, size_t place)
{
    return (complex_number){a.x[place], s->parts == 2 ? a.x[s->plane + place] : 0};
}

INLINE void set_entry(const space *s, matrix a, size_t place, complex_number z)
{
    a.x[place] = z.re;
    if (s->parts == 2) a.x[s->plane + place] = z.im;
}

INLINE complex_number complex_product(complex_number a, complex_number b)
{
    return (complex_number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE complex_number difference(complex_number a, complex_number b)
{
    return (complex_number){a.re - b.re, a.im - b.im};
}

/* t·a is t·turn·(H + i·offset·I) and a rest of this norm, where H is Hermitian and |turn| = 1. */
typedef struct {
    complex_number turn;
    double offset, rest, is_real;
} hermitian_form;

/* Find the form. The rest is infinite if it is more than rounding, or if A is badly scaled: the
 * eigenvectors would then lose its small entries. */
static hermitian_form hermitian_form_of(const space *s, const survey *A)
{
    const int n = s->n, is_even = !A->scales && A->rates <= HUGE_RATES;
    hermitian_form form = {{1, 0}, 0, is_even && s->symmetry != UNSYMMETRIC ? 0 : INFINITY, 1};
    if (s->parts == 1 || !is_even || A->lower != A->upper) return form;
    const complex_number *a = (const complex_number *)A->a;
    /* a_ij·a_ji is turn²·|h_ij|², which the largest entry of any one row tells best. */
    complex_number square = {0, 0};
    double largest = 0;
    for (size_t i = 0; i < (size_t)n && largest == 0; i++)
        for (size_t j = i + 1; j < (size_t)n; j++) {
            const complex_number term = complex_product(a[i * n + j], a[j * n + i]);
            if (fabs(term.re) + fabs(term.im) > largest)
                largest = fabs(term.re) + fabs(term.im), square = term;
        }
    if (largest > 0 && s->symmetry != HERMITIAN) {
        const double modulus = hypot(square.re, square.im), half = modulus + fabs(square.re);
        const double length = hypot(half, square.im), p = half / length, q = square.im / length;
        form.turn = square.re > 0 ? (complex_number){p, q} : (complex_number){q, p};
    }
    const complex_number back = {form.turn.re, -form.turn.im};
    const double slack = s->has_faint_part ? 0 : ROUNDED * A->norm / fabs(A->t);
    double rest = 0, imaginary = 0;
    form.offset = complex_product(back, a[0]).im;
    for (size_t i = 0; i < (size_t)n && rest <= slack; i++) {
        double row = fabs(complex_product(back, a[i * n + i]).im - form.offset), own = 0;
        for (size_t j = at_least(i - A->lower, 0); j < i; j++) {
            const complex_number x = complex_product(back, a[i * n + j]);
            const complex_number y = complex_product(back, a[j * n + i]);
            row += 2 * (fabs(x.re - y.re) + fabs(x.im + y.im)), own += 2 * fabs(x.im);
        }
        rest = larger(rest, row), imaginary = larger(imaginary, own);
    }
    form.is_real = imaginary <= slack * (UNIT_ROUNDOFF / ROUNDED);
    form.rest = rest <= slack ? fabs(A->t) * (rest + form.is_real * imaginary) : INFINITY;
    return form;
}

static matrix adjoint(space *s, matrix a)
{
    const matrix result = take(s);
    for (int p = 0; p < s->parts; p++) {
        const double *x = a.x + p * s->plane, sign = p ? -1 : 1;
        double *y = result.x + p * s->plane;
        for (int first = 0; first < s->rows; first += 2 * LANES)
            for (int i = 0; i < s->rows; i++)
                for (int j = first; j < at_most(first + 2 * LANES, s->rows); j++)
                    y[i * s->stride + j] = sign * x[j * s->stride + i];
        for (int i = 0; s->stride > s->rows && i < s->rows; i++)
            AT(y + i * s->stride + s->rows) = (lanes){0};
    }
    if (s->arithmetic != PLAIN) clear(result.x + s->extent, s->extent);
    return result;
}

/* y ← keep·y + v·diag(f) */
INLINE void scale_columns(const space *s, matrix y, const int keep, matrix v,
                          const complex_number *f)
{
    if (!keep) clear(y.x, s->extent);
    for (int i = 0; i < s->n; i++) {
        const size_t row = (size_t)i * s->stride;
        const double *restrict p = v.x + row, *restrict q = p + s->plane;
        double *restrict re = y.x + row, *restrict im = re + s->plane;
        if (s->parts == 1) for (int j = 0; j < s->n; j++) re[j] += p[j] * f[j].re;
        else for (int j = 0; j < s->n; j++)
            re[j] += p[j] * f[j].re - q[j] * f[j].im, im[j] += p[j] * f[j].im + q[j] * f[j].re;
    }
}

/* Return AV − VZ. The two nearly cancel, so each fma rounds only what is left. */
static matrix eigen_residual(space *s, const survey *A, matrix v, const complex_number *z)
{
    const matrix a = surveyed_matrix(s, A), r = product(s, a, v, UNRELATED);
    for (int i = 0; i < s->n; i++)
        for (int part = 0; part < s->parts; part++) {
            const size_t row = (size_t)i * s->stride;
            const double *own = v.x + part * s->plane + row, *other = v.x + !part * s->plane + row;
            double *restrict x = r.x + part * s->plane + row;
            const double sign = part ? -1 : 1;
            if (s->parts == 1)
                for (int j = 0; j < s->n; j++)
                    x[j] = fma(-own[j], z[j].re, x[j]) + x[s->extent + j];
            else for (int j = 0; j < s->n; j++) {
                    const pair left = plus_product((pair){x[j], x[s->extent + j]},
                                                   exactly(sign * other[j]), exactly(z[j].im));
                    x[j] = fma(-own[j], z[j].re, left.high) + left.low;
            }
        }
    give(s, a);
    return r;
}

/* Return S. Its diagonal is a sum of positive terms, which would round too much in double. */
static matrix defect(space *s, matrix vh, matrix v)
{
    const int symmetry = s->symmetry;
    s->symmetry = HERMITIAN;
    const matrix result = product(s, vh, v, ROUGH);
    s->symmetry = symmetry;
    for (int i = 0; i < s->n; i++) {
        lanes heads = {0}, tails = {0};
        for (size_t row = (size_t)i * s->stride; row < s->extent; row += s->plane)
            for (int j = 0; j < s->rows; j += HALF) {
                const lanes x = AT(vh.x + row + j), head = (x + 0x1.8p26) - 0x1.8p26;
                heads += head * head, tails += (x - head) * (x + head);
            }
        result.x[i * (s->stride + 1)] = (TOTAL(heads) - 1) + TOTAL(tails);
    }
    return result;
}

/* Return Δf∘G − f(Z)·S. Of a symmetric or Hermitian A, only one triangle of G is known. */
static matrix correction(space *s, matrix G, matrix S, const complex_number *z,
                         const complex_number *f, const complex_number *slopes)
{
    const matrix m = take(s);
    clear(m.x, s->extent);
    for (int i = 0; i < s->n; i++)
        for (int j = s->symmetry == UNSYMMETRIC ? 0 : i; j < s->n; j++) {
            const size_t place = (size_t)i * s->stride + j;
            const complex_number step = difference(z[i], z[j]);
            const double squared = step.re * step.re + step.im * step.im, scale = 1 / squared;
            const complex_number reciprocal = {step.re * scale, -step.im * scale};
            const complex_number slope = squared > CONFLUENT * CONFLUENT
                                             ? complex_product(difference(f[i], f[j]), reciprocal)
                                             : (complex_number){(slopes[i].re + slopes[j].re) / 2,
                                                                (slopes[i].im + slopes[j].im) / 2};
            set_entry(s, m, place, difference(complex_product(slope, entry_of(s, G, place)),
                                              complex_product(f[i], entry_of(s, S, place))));
        }
    if (s->symmetry != UNSYMMETRIC) mirror(s, m.x, s->parts);
    return m;
}
