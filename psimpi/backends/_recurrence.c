/* The Chebyshev recurrence of recurrence.py, and the accurate sparse product of compensated.py.
 *
 * A step in SciPy and NumPy passes over memory six times. Here the product, the recurrence, the sum
 * of the series and the norm share one pass. A matrix from a grid is also repacked by diagonals, in
 * chunks of LANES rows, so that it needs no index for each entry and equal chunks are stored once.
 */
#include <math.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>

#include "_vectors.h"

#define MOST_DIAGONALS 128
#define MOST_THREADS 64
#define TABLE_SIZE 8192 /* of the chunks that are remembered, for finding equal ones */

typedef struct {
    int64_t rows, first_column; /* the diagonal entry of row i is in column first_column + i */
    const int32_t *starts, *columns;
    const double *values;
    int64_t chunks;          /* the rows after these chunks are taken from CSR */
    const int32_t *spans;    /* for each chunk, its first and last place in offsets and packed */
    const int32_t *offsets;  /* column minus row */
    const double *packed;    /* LANES values for each offset, the main diagonal left out */
    const double *diagonal;  /* NULL if all its entries equal common_diagonal */
    double common_diagonal;
} sparse_matrix;

/* Gather one chunk's diagonals. Return their number, or -1 if there are too many. */
static int gather(const sparse_matrix *a, int64_t row, int32_t *offsets, double *packed, double *diagonal)
{
    int count = 0;
    for (int lane = 0; lane < LANES; lane++, row++) {
        int d = 0;
        diagonal[row] = 0;
        for (int32_t p = a->starts[row]; p < a->starts[row + 1]; p++) {
            int32_t offset = (int32_t)(a->columns[p] - row);
            if (offset == a->first_column) {
                diagonal[row] += a->values[p];
                continue;
            }
            if (d >= count || offsets[d] != offset) /* else this row is like the one before */
                for (d = 0; d < count && offsets[d] != offset; d++)
                    ;
            if (d == MOST_DIAGONALS)
                return -1;
            if (d == count) {
                offsets[count++] = offset;
                memset(packed + d * LANES, 0, LANES * sizeof(double));
            }
            packed[d++ * LANES + lane] += a->values[p];
        }
    }
    return count;
}

/* Repack all whole chunks. Return the diagonals stored, or -1 if they would be mostly zeros.
 *
 * offsets and packed have space for `room` diagonals and MOST_DIAGONALS more.
 */
int32_t psimpi_pack(const sparse_matrix *a, int32_t room, int32_t *spans, int32_t *offsets, double *packed,
                    double *diagonal)
{
    int32_t seen[TABLE_SIZE][2] = {{0}}, used = 0;
    int64_t work = 0;
    for (int64_t chunk = 0; chunk < a->rows / LANES; chunk++) {
        double *mine = packed + (int64_t)used * LANES;
        int count = gather(a, chunk * LANES, offsets + used, mine, diagonal);
        work += count;
        if (count < 0 || work > room)
            return -1;
        uint64_t hash = 0, bits;
        for (int d = 0; d < count; d++) {
            uint64_t sum = (uint64_t)offsets[used + d];
            for (int lane = 0; lane < LANES; lane++) {
                memcpy(&bits, mine + d * LANES + lane, sizeof bits);
                sum += (bits ^ bits >> 32) << lane;
            }
            hash = (hash + sum) * 0x9E3779B97F4A7C15u;
        }
        int32_t *span = seen[(hash >> 40) % TABLE_SIZE];
        if (span[1] - span[0] != count ||
            memcmp(offsets + span[0], offsets + used, count * sizeof(int32_t)) ||
            memcmp(packed + (int64_t)span[0] * LANES, mine, count * LANES * sizeof(double))) {
            span[0] = used;
            span[1] = used += count;
        }
        spans[2 * chunk] = span[0];
        spans[2 * chunk + 1] = span[1];
    }
    return used;
}

typedef struct {
    double scale, centre, delta;
    double *ring; /* F_k is the padded vector at ring + (k % slots) * stride */
    int64_t stride, slots;
    const double *coefficients;
    double *sum; /* or NULL */
    int64_t source_count;
    const double *sources, *weights; /* source_count vectors, and as many weights for each k */
    double *squares;                 /* receives the squared norm of each F_k */
} recurrence;

#define AT(pointer) (*(lanes *)(pointer))

/* F_{k+1} = scale ((A - centre) F_k + sum_j weights[k][j] sources[j]) - delta_k F_{k-1}.
 *
 * Every third step adds the three vectors that it has at hand to the sum. This does one of `parts`
 * equal shares of the rows, and returns its share of the squared norm.
 */
static double step(const sparse_matrix *a, const recurrence *r, int64_t k, int part, int parts)
{
    const double *padded = r->ring + k % r->slots * r->stride, *current = padded + a->first_column;
    const double *before = r->ring + (k + r->slots - 1) % r->slots * r->stride + a->first_column;
    double *next = r->ring + (k + 1) % r->slots * r->stride + a->first_column;
    double *sum = k % 3 == 2 ? r->sum : NULL;
    const double scale = r->scale, centre = r->centre, common = a->common_diagonal - centre;
    const double delta = k == 0 ? 0 : k == 1 ? 2 * r->delta : r->delta;
    const double *c = sum ? r->coefficients + k - 1 : (const double[3]){0};
    const double c0 = c[0], c1 = c[1], c2 = c[2], *weights = r->weights + k * r->source_count;
    const double *diagonal = a->diagonal, *packed = a->packed, *sources = r->sources;
    const int32_t *spans = a->spans, *offsets = a->offsets;
    const int64_t chunks = a->chunks, rows = a->rows, source_count = r->source_count;
    const int64_t last_chunk = chunks * (part + 1) / parts, others = rows - chunks * LANES;

    lanes squares = {0};
    for (int64_t chunk = chunks * part / parts; chunk < last_chunk; chunk++) {
        const int64_t i = chunk * LANES;
        lanes y[2] = {{0}, {0}};
        for (int64_t d = spans[2 * chunk]; d < spans[2 * chunk + 1]; d++) {
            const double *x = padded + i + offsets[d], *values = packed + d * LANES;
            y[0] += AT(values) * AT(x);
            y[1] += AT(values + HALF) * AT(x + HALF);
        }
        for (int64_t j = 0; j < source_count; j++) {
            y[0] += weights[j] * AT(sources + j * rows + i);
            y[1] += weights[j] * AT(sources + j * rows + i + HALF);
        }
        for (int h = 0; h < 2; h++) {
            const int64_t at = i + h * HALF;
            const lanes x = AT(current + at), old = AT(before + at);
            y[h] += diagonal ? (AT(diagonal + at) - centre) * x : common * x;
            const lanes value = scale * y[h] - delta * old;
            AT(next + at) = value;
            squares += value * value;
            if (sum)
                AT(sum + at) += c0 * old + c1 * x + c2 * value;
        }
    }
    double total = squares[0] + squares[1] + squares[2] + squares[3];
    const int32_t *starts = a->starts, *columns = a->columns;
    const double *values = a->values;
    const int64_t last_row = chunks * LANES + others * (part + 1) / parts;
    for (int64_t i = chunks * LANES + others * part / parts; i < last_row; i++) {
        double y = -centre * current[i], other = 0;
        int32_t p = starts[i];
        for (; p + 1 < starts[i + 1]; p += 2) {
            y += values[p] * padded[columns[p]];
            other += values[p + 1] * padded[columns[p + 1]];
        }
        if (p < starts[i + 1])
            y += values[p] * padded[columns[p]];
        for (int64_t j = 0; j < source_count; j++)
            other += weights[j] * sources[j * rows + i];
        const double old = before[i], value = scale * (y + other) - delta * old;
        next[i] = value;
        total += value * value;
        if (sum)
            sum[i] += c0 * old + c1 * current[i] + c2 * value;
    }
    return total;
}

typedef struct {
    const sparse_matrix *a;
    const recurrence *r;
    int64_t first, last;
    atomic_int parts, joined; /* parts is 0 until it is known how many threads have started */
    atomic_llong finished;    /* shares of steps, by all threads together */
    double squares[2][MOST_THREADS];
} team;

static void run_share(team *t, int part, int parts)
{
    for (int64_t k = t->first; k < t->last; k++) {
        t->squares[k % 2][part] = step(t->a, t->r, k, part, parts);
        atomic_fetch_add(&t->finished, 1);
        while (atomic_load(&t->finished) < (k + 1 - t->first) * parts)
            sched_yield();
        if (part == 0) {
            t->r->squares[k + 1] = 0;
            for (int other = 0; other < parts; other++)
                t->r->squares[k + 1] += t->squares[k % 2][other];
        }
    }
}

static void *join_team(void *argument)
{
    team *t = argument;
    while (atomic_load(&t->parts) == 0)
        sched_yield();
    run_share(t, atomic_fetch_add(&t->joined, 1) + 1, atomic_load(&t->parts));
    return NULL;
}

/* Go from F_first to F_last, on up to `threads` threads, which meet after each step. */
void psimpi_steps(const sparse_matrix *a, const recurrence *r, int32_t first, int32_t last, int32_t threads)
{
    team t = {.a = a, .r = r, .first = first, .last = last};
    pthread_t helpers[MOST_THREADS];
    int parts = 1;
    while (parts < threads && parts < MOST_THREADS &&
           pthread_create(helpers + parts, NULL, join_team, &t) == 0)
        parts++;
    atomic_store(&t.parts, parts);
    run_share(&t, 0, parts);
    while (--parts)
        pthread_join(helpers[parts], NULL);
}

/* y = A x, summed in twice the precision and then rounded (Ogita, Rump and Oishi's Dot2). */
void psimpi_accurate_product(int32_t rows, const int32_t *starts, const int32_t *columns,
                             const double *values, const double *x, double *y)
{
    for (int64_t i = 0; i < rows; i++) {
        double high = 0, low = 0;
        for (int32_t p = starts[i]; p < starts[i + 1]; p++) {
            /* volatile, or the compiler may fuse the product into the sums below */
            volatile double rounded = values[p] * x[columns[p]];
            const double term = rounded, sum = high + term, part = sum - high;
            low += fma(values[p], x[columns[p]], -term) + ((high - (sum - part)) + (term - part));
            high = sum;
        }
        y[i] = high + low;
    }
}
