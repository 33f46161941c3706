/* Columns of a shifted inverse of a sparse matrix, from its LU factors. See resolvents.py.
 *
 * SuperLU solves for one column at a time. Here LANES columns share each entry of the factors, and
 * the forward solve visits only the rows that a unit vector reaches.
 */
#include <stdint.h>
#include <string.h>

#include "_vectors.h"

typedef struct {
    lanes re[2], im[2];
} row;

/* Add the real part of weights[s] times the columns `units` of the inverse to sums[s], for each s.
 *
 * Row i of the matrix is row row_place[i] of the factors, and column j is column_place[j]. L is by
 * columns and U by rows, both without their diagonals; complex numbers are pairs of doubles. Each
 * sum has n rows of `width` entries, a multiple of LANES. x and reached are scratch space for n.
 */
void psimpi_resolvent(int32_t n, const int32_t *row_place, const int32_t *column_place,
                      const int32_t *l_starts, const int32_t *l_rows, const double *l,
                      const int32_t *u_starts, const int32_t *u_columns, const double *u,
                      const double *reciprocals, int32_t width, const int32_t *units, int32_t count,
                      const double *weights, double *sums, row *x, uint8_t *reached)
{
    const unsigned saved = flush_subnormals();
    for (int32_t strip = 0; strip < width; strip += LANES) {
        memset(reached, 0, (size_t)n);
        for (int lane = 0; lane < LANES; lane++) {
            const int32_t i = row_place[units[strip + lane]];
            if (!reached[i])
                x[i] = (row){0}, reached[i] = 1;
            x[i].re[lane / HALF][lane % HALF] = 1;
        }
        for (int32_t j = 0; j < n; j++) {
            if (!reached[j])
                continue;
            const lanes re[2] = {x[j].re[0], x[j].re[1]}, im[2] = {x[j].im[0], x[j].im[1]};
            for (int64_t p = l_starts[j]; p < l_starts[j + 1]; p++) {
                const int32_t i = l_rows[p];
                const double a = l[2 * p], b = l[2 * p + 1];
                if (!reached[i])
                    x[i] = (row){0}, reached[i] = 1;
                for (int h = 0; h < 2; h++) {
                    x[i].re[h] = x[i].re[h] - a * re[h] + b * im[h];
                    x[i].im[h] = x[i].im[h] - a * im[h] - b * re[h];
                }
            }
        }
        for (int32_t i = n - 1; i >= 0; i--) {
            /* Eight sums, so that no addition waits for the one before. */
            lanes ar[2] = {{0}, {0}}, ai[2] = {{0}, {0}}, br[2] = {{0}, {0}}, bi[2] = {{0}, {0}};
            if (reached[i])
                for (int h = 0; h < 2; h++)
                    ar[h] = x[i].re[h], ai[h] = x[i].im[h];
            for (int64_t p = u_starts[i + 1] - 1; p >= u_starts[i]; p--) {
                const row *known = x + u_columns[p];
                const double a = u[2 * p], b = u[2 * p + 1];
                for (int h = 0; h < 2; h++) {
                    ar[h] -= a * known->re[h], ai[h] -= a * known->im[h];
                    br[h] -= b * known->re[h], bi[h] -= b * known->im[h];
                }
            }
            const double a = reciprocals[2 * i], b = reciprocals[2 * i + 1];
            for (int h = 0; h < 2; h++) {
                const lanes re = ar[h] - bi[h], im = ai[h] + br[h];
                x[i].re[h] = a * re - b * im, x[i].im[h] = a * im + b * re;
            }
        }
        for (int64_t s = 0; s < count; s++) {
            const double a = weights[2 * s], b = weights[2 * s + 1];
            for (int64_t i = 0; i < n; i++) {
                const row *value = x + column_place[i];
                lanes *sum = (lanes *)(sums + (s * n + i) * width + strip);
                for (int h = 0; h < 2; h++)
                    sum[h] += a * value->re[h] - b * value->im[h];
            }
        }
    }
    restore_subnormals(saved);
}
