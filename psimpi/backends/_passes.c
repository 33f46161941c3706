/* Single passes over dense arrays of doubles. Called by backends/passes.py. */
#include <math.h>
#include <stdint.h>

#include "_vectors.h"

/* Set the first lengths[i] entries of row i of `out` to the sum of weights[t] * parts[t].
 * `out` may be one of the parts.
 */
FOR_EACH_PROCESSOR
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
FOR_EACH_PROCESSOR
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
