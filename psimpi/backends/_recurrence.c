/* The Chebyshev recurrence of recurrence.py, and the accurate sparse product of compensated.py.
 *
 * A step in SciPy and NumPy passes over memory six times. Here the product, the recurrence, the sum
 * of the series and the norm share one pass. A matrix from a grid is also repacked by diagonals, in
 * chunks of LANES doubles, so that it needs no index for each entry and equal chunks are stored once.
 *
 * A number has one or two `parts`. A complex one is stored as NumPy does, with the real part first.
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
#define TABLE_SIZE 2048 /* of the chunks that are remembered, for finding equal ones */
#define NEARBY_ROWS 1024 /* whose entries stay in the cache together */
#define LONG_ROW 64
#define FOR_BOTH_TYPES static inline __attribute__((always_inline)) /* so that `parts` is constant */

typedef struct {
    int64_t rows, parts, first_column; /* row i has its diagonal entry in column first_column + i */
    const int32_t *starts, *columns;
    const double *values;
    int64_t chunks;          /* the rows after these chunks are taken from CSR */
    const int32_t *spans;    /* for each chunk, its first and last place in offsets and packed */
    const int32_t *offsets;  /* column minus row */
    const double *packed;    /* LANES doubles for each offset, the main diagonal left out */
    const double *diagonal;  /* NULL if all its entries equal common_diagonal */
    double common_diagonal[2];
    const int32_t *order;    /* of the rows, if there are no chunks */
} sparse_matrix;

/* Gather one chunk's diagonals. Return their number, or -1 if there are too many. */
FOR_BOTH_TYPES int gather(const sparse_matrix *a, int parts, int64_t row, int32_t *offsets, double *packed,
                          double *diagonal)
{
    int count = 0;
    for (int lane = 0; lane < LANES; lane += parts, row++) {
        int d = 0;
        memset(diagonal + row * parts, 0, parts * sizeof(double));
        for (int64_t p = a->starts[row]; p < a->starts[row + 1]; p++) {
            const int32_t offset = (int32_t)(a->columns[p] - row);
            const double *value = a->values + p * parts;
            double *place = diagonal + row * parts;
            if (value[0] == 0 && value[parts - 1] == 0)
                continue;
            if (offset != a->first_column) {
                if (d >= count || offsets[d] != offset) /* else this row is like the one before */
                    for (d = 0; d < count && offsets[d] != offset; d++)
                        ;
                if (d == MOST_DIAGONALS)
                    return -1;
                if (d == count) {
                    offsets[count++] = offset;
                    memset(packed + d * LANES, 0, LANES * sizeof(double));
                }
                place = packed + d++ * LANES + lane;
            }
            for (int part = 0; part < parts; part++)
                place[part] += value[part];
        }
    }
    return count;
}

/* Order nearby rows by their lengths, so that the processor can predict where each one ends. */
void psimpi_order_rows(sparse_matrix *a, int32_t *order)
{
    for (int64_t first = 0; first < a->rows; first += NEARBY_ROWS) {
        const int64_t end = first + NEARBY_ROWS < a->rows ? first + NEARBY_ROWS : a->rows;
        int32_t places[LONG_ROW + 2] = {0};
        for (int pass = 0; pass < 2; pass++) {
            for (int64_t row = first; row < end; row++) {
                const int32_t count = a->starts[row + 1] - a->starts[row];
                const int length = count < LONG_ROW ? count : LONG_ROW;
                if (pass == 0)
                    places[length + 1]++;
                else
                    order[first + places[length]++] = (int32_t)row;
            }
            for (int length = 0; pass == 0 && length < LONG_ROW; length++)
                places[length + 1] += places[length];
        }
    }
    a->order = order;
}

/* Repack all whole chunks, and enter them in `a`, unless they would be mostly zeros.
 *
 * offsets and packed have space for `room` diagonals and MOST_DIAGONALS more.
 */
void psimpi_pack(sparse_matrix *a, int32_t room, int32_t *spans, int32_t *offsets, double *packed,
                 double *diagonal)
{
    int32_t seen[TABLE_SIZE][2] = {{0}}, used = 0;
    const int64_t chunks = a->rows * a->parts / LANES;
    int64_t work = 0;
    for (int64_t chunk = 0; chunk < chunks; chunk++) {
        double *mine = packed + (int64_t)used * LANES;
        const int count = a->parts == 1 ? gather(a, 1, chunk * LANES, offsets + used, mine, diagonal)
                                        : gather(a, 2, chunk * HALF, offsets + used, mine, diagonal);
        work += count;
        /* The first rows show the trend. */
        if (count < 0 || work > room || (32 * chunk > chunks && work * chunks > 2 * (chunk + 1) * room))
            return;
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
    if (!chunks)
        return;
    a->chunks = chunks, a->spans = spans, a->offsets = offsets, a->packed = packed;
    memcpy(a->common_diagonal, diagonal, a->parts * sizeof(double));
    if (memcmp(diagonal, diagonal + a->parts, (chunks * LANES - a->parts) * sizeof(double)))
        a->diagonal = diagonal;
}

typedef struct {
    double scale, centre[2], delta;
    double *ring; /* F_k is the padded vector at ring + (k % slots) * stride */
    int64_t stride, slots;
    const double *coefficients;
    double *sum; /* or NULL */
    int64_t source_count;
    const double *sources, *weights; /* source_count vectors, and as many weights for each k */
    double *squares;                 /* receives the squared norm of each F_k */
    double *image;                   /* for a plain product: F_1 goes here, and Re F_0ᴴF_1 to squares[1] */
} recurrence;

#define AT(pointer) (*(lanes *)(pointer))
#define REAL_PARTS(x) ((lanes){(x)[0], (x)[0], (x)[2], (x)[2]})
#define IMAGINARY_PARTS(x) ((lanes){(x)[1], (x)[1], (x)[3], (x)[3]})
#define TIMES_I(x) ((lanes){(x)[1], (x)[0], (x)[3], (x)[2]} * (lanes){-1, 1, -1, 1})
/* The number at c times the numbers in x; and the numbers in a times those in x. */
#define SCALED(c, x) (parts == 1 ? (c)[0] * (x) : (c)[0] * (x) + (c)[1] * TIMES_I(x))
#define TIMES(a, x) (parts == 1 ? (a) * (x) : REAL_PARTS(a) * (x) + IMAGINARY_PARTS(a) * TIMES_I(x))

/* y += c x, for one number. */
FOR_BOTH_TYPES void add_product(int parts, double *y, const double *c, const double *x)
{
    y[0] += c[0] * x[0];
    if (parts == 2)
        y[0] -= c[1] * x[1], y[1] += c[0] * x[1] + c[1] * x[0];
}

/* F_{k+1} = scale ((A - centre) F_k + sum_j weights[k][j] sources[j]) - delta_k F_{k-1}.
 *
 * Every third step adds the three vectors that it has at hand to the sum. This does one of `shares`
 * equal shares of the rows, and returns its share of the squared norm.
 */
FOR_BOTH_TYPES double step_of(int parts, const sparse_matrix *a, const recurrence *r, int64_t k, int share,
                              int shares)
{
    const int64_t own = a->first_column * parts, length = a->rows * parts;
    const double *padded = r->ring + k % r->slots * r->stride, *current = padded + own;
    const double *before = r->ring + (k + r->slots - 1) % r->slots * r->stride + own;
    double *next = r->image ? r->image : r->ring + (k + 1) % r->slots * r->stride + own;
    double *sum = k % 3 == 2 ? r->sum : NULL, c[6] = {0};
    if (sum)
        memcpy(c, r->coefficients + (k - 1) * parts, 3 * parts * sizeof(double));
    const double scale = r->scale, shift[2] = {-r->centre[0], -r->centre[1]};
    const double common[2] = {a->common_diagonal[0] + shift[0], a->common_diagonal[1] + shift[1]};
    const lanes shifts = {shift[0], shift[parts - 1], shift[0], shift[parts - 1]};
    const double delta = k == 0 ? 0 : k == 1 ? 2 * r->delta : r->delta;
    const int is_product = r->image != NULL;
    const double *weights = r->weights + k * r->source_count * parts;
    const double *diagonal = a->diagonal, *packed = a->packed, *sources = r->sources;
    const int32_t *spans = a->spans, *offsets = a->offsets;
    const int64_t chunks = a->chunks, source_count = r->source_count;
    const int64_t last_chunk = chunks * (share + 1) / shares;

    lanes squares = {0};
    for (int64_t chunk = chunks * share / shares; chunk < last_chunk; chunk++) {
        const int64_t i = chunk * LANES;
        lanes y[2] = {{0}, {0}}, turned[2] = {{0}, {0}}; /* the sum is y + i·turned */
        for (int64_t d = spans[2 * chunk]; d < spans[2 * chunk + 1]; d++)
            for (int h = 0; h < 2; h++) {
                const lanes x = AT(padded + i + (int64_t)offsets[d] * parts + h * HALF);
                const lanes values = AT(packed + d * LANES + h * HALF);
                if (parts == 1)
                    y[h] += values * x;
                else
                    y[h] += REAL_PARTS(values) * x, turned[h] += IMAGINARY_PARTS(values) * x;
            }
        for (int h = 0; h < 2; h++) {
            const int64_t at = i + h * HALF;
            const lanes x = AT(current + at), old = AT(before + at);
            if (parts == 2)
                y[h] += TIMES_I(turned[h]);
            for (int64_t j = 0; j < source_count; j++)
                y[h] += SCALED(weights + j * parts, AT(sources + j * length + at));
            y[h] += diagonal ? TIMES(AT(diagonal + at) + shifts, x) : SCALED(common, x);
            const lanes value = scale * y[h] - delta * old;
            AT(next + at) = value;
            squares += value * (is_product ? x : value);
            if (sum)
                AT(sum + at) += SCALED(c, old) + SCALED(c + parts, x) + SCALED(c + 2 * parts, value);
        }
    }
    double total = squares[0] + squares[1] + squares[2] + squares[3];
    const int32_t *starts = a->starts, *columns = a->columns, *order = a->order;
    const double *values = a->values;
    const int64_t done = chunks * LANES / parts, others = a->rows - done;
    const int64_t last_row = done + others * (share + 1) / shares;
    for (int64_t place = done + others * share / shares; place < last_row; place++) {
        const int64_t row = order ? order[place] : place, i = row * parts;
        double y[2] = {0}, other[2] = {0}, old[2];
        int64_t p = starts[row];
        add_product(parts, y, shift, current + i);
        for (; p + 1 < starts[row + 1]; p += 2) {
            add_product(parts, y, values + p * parts, padded + (int64_t)columns[p] * parts);
            add_product(parts, other, values + (p + 1) * parts, padded + (int64_t)columns[p + 1] * parts);
        }
        if (p < starts[row + 1])
            add_product(parts, y, values + p * parts, padded + (int64_t)columns[p] * parts);
        for (int64_t j = 0; j < source_count; j++)
            add_product(parts, other, weights + j * parts, sources + j * length + i);
        for (int part = 0; part < parts; part++) {
            old[part] = before[i + part];
            next[i + part] = y[part] = scale * (y[part] + other[part]) - delta * old[part];
            total += y[part] * (is_product ? current[i + part] : y[part]);
        }
        if (sum) {
            double terms[2] = {0};
            add_product(parts, terms, c, old);
            add_product(parts, terms, c + parts, current + i);
            add_product(parts, terms, c + 2 * parts, y);
            for (int part = 0; part < parts; part++)
                sum[i + part] += terms[part];
        }
    }
    return total;
}

static double step(const sparse_matrix *a, const recurrence *r, int64_t k, int share, int shares)
{
    return a->parts == 1 ? step_of(1, a, r, k, share, shares) : step_of(2, a, r, k, share, shares);
}

typedef struct {
    const sparse_matrix *a;
    const recurrence *r;
    int64_t first, last;
    atomic_int shares, joined; /* shares is 0 until it is known how many threads have started */
    atomic_llong finished;    /* shares of steps, by all threads together */
    double squares[2][MOST_THREADS];
} team;

static void run_share(team *t, int share, int shares)
{
    for (int64_t k = t->first; k < t->last; k++) {
        t->squares[k % 2][share] = step(t->a, t->r, k, share, shares);
        atomic_fetch_add(&t->finished, 1);
        while (atomic_load(&t->finished) < (k + 1 - t->first) * shares)
            sched_yield();
        if (share == 0) {
            t->r->squares[k + 1] = 0;
            for (int other = 0; other < shares; other++)
                t->r->squares[k + 1] += t->squares[k % 2][other];
        }
    }
}

static void *join_team(void *argument)
{
    team *t = argument;
    while (atomic_load(&t->shares) == 0)
        sched_yield();
    run_share(t, atomic_fetch_add(&t->joined, 1) + 1, atomic_load(&t->shares));
    return NULL;
}

/* Go from F_first to F_last, on up to `threads` threads, which meet after each step. */
void psimpi_steps(const sparse_matrix *a, const recurrence *r, int32_t first, int32_t last, int32_t threads)
{
    team t = {.a = a, .r = r, .first = first, .last = last};
    pthread_t helpers[MOST_THREADS];
    int shares = 1;
    while (shares < threads && shares < MOST_THREADS &&
           pthread_create(helpers + shares, NULL, join_team, &t) == 0)
        shares++;
    atomic_store(&t.shares, shares);
    run_share(&t, 0, shares);
    while (--shares)
        pthread_join(helpers[shares], NULL);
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
