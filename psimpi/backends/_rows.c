/* Single passes over a sparse matrix's rows, and over the vectors of conjugate gradients. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "_vectors.h"

static inline double modulus_of(double real, double imaginary)
{
    if (imaginary == 0 || real == 0)
        return fabs(real + imaginary);
    const double quick = sqrt(real * real + imaginary * imaginary);
    return quick > 1e-150 && quick < 1e150 ? quick : hypot(real, imaginary);
}

/* Find the centres of Gershgorin's discs, and their radii by rows, by columns, for (A + Aᴴ)/2 and for
 * (A − Aᴴ)/2. `centres` and `radii` hold zeros on entry.
 *
 * The columns in each row ascend, so one cursor for each row finds every mirrored entry in turn.
 */
void psimpi_discs(int32_t n, int32_t parts, const int32_t *starts, const int32_t *columns,
                  const double *values, int32_t *cursors, double *centres, double *radii)
{
    double *by_columns = radii + n, *hermitian = by_columns + n, *skew = hermitian + n;
    memcpy(cursors, starts, n * sizeof *starts);
    for (int64_t i = 0; i < n; i++) {
        double row = 0, sum = 0, difference = 0;
        for (int64_t p = starts[i]; p < starts[i + 1]; p++) {
            const int32_t j = columns[p], end = starts[j + 1];
            const double x = values[p * parts], y = parts == 2 ? values[2 * p + 1] : 0;
            if (j == i) {
                memcpy(centres + i * parts, values + p * parts, parts * sizeof(double));
                continue;
            }
            const double size = parts == 2 ? modulus_of(x, y) : fabs(x);
            row += size, by_columns[j] += size;
            int64_t q = cursors[j];
            while (q < end && columns[q] < i)
                q++;
            const int is_mirrored = q < end && columns[q] == i;
            cursors[j] = (int32_t)q + is_mirrored;
            if (!is_mirrored) {
                sum += size, difference += size;
                hermitian[j] += size / 2, skew[j] += size / 2;
            } else if (parts == 1) {
                sum += fabs(x + values[q]), difference += fabs(x - values[q]);
            } else {
                sum += modulus_of(x + values[2 * q], y - values[2 * q + 1]);
                difference += modulus_of(x - values[2 * q], y + values[2 * q + 1]);
            }
        }
        radii[i] = row, hermitian[i] += sum / 2, skew[i] += difference / 2;
    }
}

#define LANES_AT(pointer) (*(lanes *)(pointer))

/* x += length·direction, and residual -= length·image. Return the sum of weights·residual². */
double psimpi_descend(int32_t n, double length, const double *direction, const double *image,
                      const double *weights, double *x, double *residual)
{
    lanes sums = {0};
    int64_t i = 0;
    for (; i + HALF <= n; i += HALF) {
        LANES_AT(x + i) += length * LANES_AT(direction + i);
        const lanes r = LANES_AT(residual + i) -= length * LANES_AT(image + i);
        sums += LANES_AT(weights + i) * r * r;
    }
    double total = sums[0] + sums[1] + sums[2] + sums[3];
    for (; i < n; i++) {
        x[i] += length * direction[i], residual[i] -= length * image[i];
        total += weights[i] * residual[i] * residual[i];
    }
    return total;
}

/* direction = weights·residual + ratio·direction */
void psimpi_redirect(int32_t n, double ratio, const double *weights, const double *residual,
                     double *direction)
{
    for (int64_t i = 0; i < n; i++)
        direction[i] = weights[i] * residual[i] + ratio * direction[i];
}

#define GROUP 16 /* vectors whose entries in one row lie side by side; as in row_passes.py */

/* Put entry i of each of `count` vectors in row i of `rows`, and zeros in the rest of that row. */
void psimpi_side_by_side(int32_t n, int32_t count, const double *const *vectors, double *rows)
{
    for (int64_t first = 0; first < n; first += 64) {
        const int64_t last = first + 64 < n ? first + 64 : n;
        for (int k = 0; k < GROUP; k++)
            for (int64_t i = first; i < last; i++)
                rows[i * GROUP + k] = k < count ? vectors[k][i] : 0;
    }
}

/* Add Σ_k lefts[k][i]·rights[j][k] to each stored entry (i, j). */
void psimpi_outer_products(int32_t n, const int32_t *starts, const int32_t *columns, int32_t count,
                           const double *const *lefts, const double *rights, double *entries)
{
    double tile[64 * GROUP];
    for (int64_t first = 0; first < n; first += 64) {
        const int32_t height = first + 64 < n ? 64 : (int32_t)(n - first);
        const double *shifted[GROUP];
        for (int k = 0; k < count; k++)
            shifted[k] = lefts[k] + first;
        psimpi_side_by_side(height, count, shifted, tile);
        for (int64_t i = 0; i < height; i++)
            for (int64_t p = starts[first + i]; p < starts[first + i + 1]; p++) {
                const double *right = rights + (int64_t)columns[p] * GROUP;
                lanes sums = {0};
                for (int k = 0; k < GROUP; k += HALF)
                    sums += LANES_AT(tile + i * GROUP + k) * LANES_AT(right + k);
                entries[p] += (sums[0] + sums[2]) + (sums[1] + sums[3]);
            }
    }
}
