/* Single passes over dense arrays of doubles. Called by backends/passes.py. */
#include <math.h>
#include <stdint.h>

#include "_vectors.h"

/* Set the first lengths[i] entries of row i of `out` to the sum of weights[t] * parts[t].
 * `out` may be one of the parts.
 */
void psimpi_combine(int32_t rows, int32_t width, const int64_t *lengths, int32_t count,
                    const double *weights, const double *const *parts, double *out)
{
    for (int64_t i = 0; i < rows; i++) {
        int64_t at = i * width;
        const int64_t end = at + lengths[i];
        for (; at + LANES <= end; at += LANES) {
            const lanes *first = (const lanes *)(parts[0] + at);
            lanes low = weights[0] * first[0], high = weights[0] * first[1];
            for (int32_t t = 1; t < count; t++) {
                const lanes *part = (const lanes *)(parts[t] + at);
                low += weights[t] * part[0];
                high += weights[t] * part[1];
            }
            ((lanes *)(out + at))[0] = low;
            ((lanes *)(out + at))[1] = high;
        }
        for (; at < end; at++) {
            double sum = weights[0] * parts[0][at];
            for (int32_t t = 1; t < count; t++)
                sum += weights[t] * parts[t][at];
            out[at] = sum;
        }
    }
}

/* Add the moduli of the entries to `sums`: one sum for each row if `by_rows`, else each column. */
void psimpi_abs_sums(int32_t rows, int32_t width, const double *restrict a, int32_t by_rows,
                     double *restrict sums)
{
    for (int64_t i = 0; i < rows; i++, a += width) {
        if (!by_rows) {
            for (int64_t j = 0; j < width; j++)
                sums[j] += fabs(a[j]);
            continue;
        }
        double partial[2 * LANES] = {0};
        int64_t j = 0;
        for (; j + 2 * LANES <= width; j += 2 * LANES)
            for (int k = 0; k < 2 * LANES; k++)
                partial[k] += fabs(a[j + k]);
        for (; j < width; j++)
            partial[0] += fabs(a[j]);
        for (int k = 0; k < 2 * LANES; k++)
            sums[i] += partial[k];
    }
}

/* Multiply a by both rows of `pair`, reading it once. Row i of `out` gets the two products. */
void psimpi_times_pair(int32_t rows, int32_t width, const double *a, const double *pair, double *out)
{
    const double *x = pair, *y = pair + width;
    for (int64_t i = 0; i < rows; i++, a += width, out += 2) {
        lanes x_low = {0}, x_high = {0}, y_low = {0}, y_high = {0};
        int64_t j = 0;
        for (; j + LANES <= width; j += LANES) {
            const lanes low = *(const lanes *)(a + j), high = *(const lanes *)(a + j + HALF);
            x_low += low * *(const lanes *)(x + j);
            x_high += high * *(const lanes *)(x + j + HALF);
            y_low += low * *(const lanes *)(y + j);
            y_high += high * *(const lanes *)(y + j + HALF);
        }
        out[0] = out[1] = 0;
        for (int k = 0; k < HALF; k++) {
            out[0] += x_low[k] + x_high[k];
            out[1] += y_low[k] + y_high[k];
        }
        for (; j < width; j++) {
            out[0] += a[j] * x[j];
            out[1] += a[j] * y[j];
        }
    }
}
