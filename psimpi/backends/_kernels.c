/* Columns of several polynomials in a sparse matrix C. Called by distributed/powers.py.
 *
 * SciPy's sparse product walks memory once for each stored entry and allocates its result. Here
 * a strip of LANES columns stays in the cache while it is multiplied by C again and again.
 */
#include <stdint.h>
#include <string.h>

#include "_vectors.h"

int psimpi_lanes(void) { return LANES; }

/* Whether this processor can run the library that _avx2.c makes. */
int psimpi_runs_avx2(void)
{
#if defined(__x86_64__)
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}

/* Run Clenshaw's rule, x_k = C x_{k+1} - delta x_{k+2} + coefficient[k] e, for k from degree down to
 * 0, with twice delta in the last step. For delta = 0 that is Horner's rule.
 *
 * Lane j of e is the unit vector units[j]. x and y hold n rows of LANES zeros on entry. Only
 * the rows within reach of the units are touched. The result is left in x.
 */
void psimpi_horner(int32_t n, const int32_t *starts, const int32_t *columns, const double *values,
                   int32_t bandwidth, int32_t degree, const double *coefficients,
                   const double *delta, const int32_t *units, double *x, double *y)
{
    int64_t first = units[0], last = (int64_t)units[LANES - 1] + 1;
    const unsigned saved = flush_subnormals();
    if (degree % 2) {
        double *swap = x;
        x = y;
        y = swap;
    }
    for (int32_t k = degree;; k--) {
        for (int j = 0; j < LANES; j++)
            x[(int64_t)units[j] * LANES + j] += coefficients[k];
        if (k == 0)
            break;
        first = first > bandwidth ? first - bandwidth : 0;
        last = last + bandwidth < n ? last + bandwidth : n;
        const lanes *from = (const lanes *)x;
        lanes *to = (lanes *)y;
        const double back = k == 1 ? -2 * *delta : -*delta;
        for (int64_t i = first; i < last; i++) {
            lanes low = back * to[2 * i], high = back * to[2 * i + 1];
            for (int32_t p = starts[i]; p < starts[i + 1]; p++) {
                const lanes *row = from + 2 * (int64_t)columns[p];
                low += values[p] * row[0];
                high += values[p] * row[1];
            }
            to[2 * i] = low;
            to[2 * i + 1] = high;
        }
        double *swap = x;
        x = y;
        y = swap;
    }
    restore_subnormals(saved);
}
