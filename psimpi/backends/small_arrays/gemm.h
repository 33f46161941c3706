/* Products of real rectangles, by our own tiles or by BLAS. */
#pragma once
#include "matrices.h"

#define BLAS_FROM 64 /* rows, columns and terms; below that its packing costs more than it gains */

/* A rectangle within a plane, and the distance between its rows. */
typedef struct {
    double *x;
    int stride;
} view;

/* HALF rows and `width` lanes of c ← keep·c + alpha·a·b. */
INLINE void plain_tile(const int width, int terms, double alpha, view a, view b, int keep, view c)
{
    lanes sums[HALF][3] = {{{0}}};
    for (int k = 0; k < terms; k++) {
        const lanes *right = (const lanes *)(b.x + (size_t)k * b.stride);
        UNROLLED for (int r = 0; r < HALF; r++)
            UNROLLED for (int h = 0; h < width; h++) sums[r][h] += a.x[r * a.stride + k] * right[h];
    }
    UNROLLED for (int r = 0; r < HALF; r++)
        UNROLLED for (int h = 0; h < width; h++) {
            lanes *y = (lanes *)(c.x + r * c.stride) + h;
            *y = keep ? *y + alpha * sums[r][h] : alpha * sums[r][h];
        }
}

INLINE view from(view a, int row, int column)
{
    return (view){a.x + (size_t)row * a.stride + column, a.stride};
}

/* c ← keep·c + alpha·a·b, where c has whole lanes of rows and of columns, and `keep` is 0 or 1. */
static void gemm(const space *s, int rows, int columns, int terms, double alpha, view a, view b,
                 int keep, view c)
{
    if (at_most(at_most(rows, columns), terms) >= BLAS_FROM) {
        const double beta = keep; /* Row-major C = A·B is column-major Cᵀ = Bᵀ·Aᵀ. */
        s->blas("N", "N", &columns, &rows, &terms, &alpha, b.x, &b.stride, a.x, &a.stride, &beta,
                c.x, &c.stride);
        return;
    }
    for (int i = 0; i < rows; i += HALF)
        for (int j = 0, width; j < columns; j += width * HALF) {
            const int left = (columns - j) / HALF;
            const view x = from(a, i, 0), y = from(b, 0, j), z = from(c, i, j);
            width = left == 4 ? 2 : at_most(left, 3);
            if (width == 3) plain_tile(3, terms, alpha, x, y, keep, z);
            else if (width == 2) plain_tile(2, terms, alpha, x, y, keep, z);
            else plain_tile(1, terms, alpha, x, y, keep, z);
        }
}

/* The same for a space's type of number. The imaginary part of a lies one plane on. */
INLINE void gemm_of_parts(const space *s, int rows, int columns, int terms, double alpha, view a,
                          view b, int keep, view c, size_t plane_of_b_and_c)
{
    gemm(s, rows, columns, terms, alpha, a, b, keep, c);
    if (s->parts == 1) return;
    const view ai = {a.x + s->plane, a.stride};
    const view bi = {b.x + plane_of_b_and_c, b.stride}, ci = {c.x + plane_of_b_and_c, c.stride};
    gemm(s, rows, columns, terms, -alpha, ai, bi, 1, c);
    gemm(s, rows, columns, terms, alpha, a, bi, keep, ci);
    gemm(s, rows, columns, terms, alpha, ai, b, 1, ci);
}
