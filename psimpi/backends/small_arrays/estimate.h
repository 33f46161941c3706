/* A first-order model of the squaring chain's error, from the norms N(t) = ‖exp(tA)‖ at its levels.
 *
 * Rounding at one level is doubled by each level above it. On the way it is multiplied by exp(aA)
 * on one side and exp((t − a)A) on the other, which may be larger together than exp(tA). With the
 * final rate of growth taken out of N, that excess is about the mean of N over the first half of t.
 *
 * The seed's truncation is a function of A, so it stays a relative error, and is only doubled. */
#pragma once
#include "solve.h"

#define MOST_LEVELS 40
#define VANISHED 1e-280 /* a norm below this has lost digits to underflow */
#define LEAST_EXPONENT -1075
#define PROBE_MARGIN 8 /* for the seed's rounding, which a probe cannot see */

typedef struct {
    int scaling;
    double unit, truncation;
    double norms[MOST_LEVELS];
    double roundings[MOST_LEVELS]; /* the size of the terms that made each level */
} history;

/* Enter a level. Rounding in a product goes by the norms, or adds up in squares. */
INLINE void record(const space *s, history *h, int level, matrix E)
{
    const sizes found = sizes_of(s, E);
    h->norms[level] = found.norm;
    h->roundings[level + 1] = smaller(found.norm * found.norm, found.squares / sqrt(s->n));
}

/* Enter a level at which exp is not formed, from the two before it. */
INLINE void extrapolate(history *h, int level)
{
    const double last = h->norms[level - 1], rate = level > 1 ? last / h->norms[level - 2] : last;
    h->norms[level] = last < VANISHED ? 0 : last * smaller(rate * rate, last);
}

/* The error of exp at a level, in the ∞-norm. */
static double exp_error(const history *h, int level)
{
    const double size = h->norms[level];
    if (size < VANISHED) return size;
    double error = larger(h->roundings[level], size), early = 0, hump = 1, mean = 0;
    double growth = level ? size / h->norms[level - 1] : 1; /* over the time of level k */
    for (int k = level - 1; k >= 0; k--, growth = sqrt(growth)) {
        const double made = power_of_two(level - k) * larger(h->roundings[k], h->norms[k]) / growth;
        if (k == level - 1) error += made * size;
        else early += made;
        /* The times round a level's take up 3/4 of it. */
        mean += 1.5 * power_of_two(k - level) * h->norms[k] / growth;
    }
    hump = larger(mean, 1);
    return h->unit * (error + early * hump * size) + power_of_two(level) * h->truncation * size;
}

/* Say whether exp underflows altogether, even times `spread`: a level with a digit shows it. */
static int underflows(const history *h, double spread)
{
    int level = h->scaling;
    while (level && !(h->norms[level] > VANISHED)) level--;
    const double size = h->norms[level], bound = power_of_two(h->scaling - level) * log2(2 * size);
    return exp_error(h, level) < size && bound + log2(spread) < LEAST_EXPONENT;
}

/* The error of (ℓ−1)!·φ_ℓ at the last level is at most the integral of exp's over the time. */
static double integrated_error(const history *h)
{
    double total = 0;
    for (int k = 0; k <= h->scaling; k++) total += power_of_two(k - h->scaling) * exp_error(h, k);
    return 0.75 * total;
}

/* Measure the relative error of the squarings in double precision, for which the model is often far
 * too cautious: take some vectors through the seed 2^scaling times, and through the result once. */
static double measured_error(space *s, const history *h, matrix seed, matrix E)
{
    const size_t count = doubles_in_probes(s);
    double first[count], second[count], direct[count];
    block x = probes_in(s, first), y = {{second, PROBES}, PROBES, x.plane};
    gemm_of_parts(s, s->rows, PROBES, s->n, 1, whole(s, E).v, x.v, 0, (view){direct, PROBES},
                  x.plane);
    for (int64_t step = 0; step < (int64_t)1 << h->scaling; step++) {
        gemm_of_parts(s, s->rows, PROBES, s->n, 1, whole(s, seed).v, x.v, 0, y.v, x.plane);
        const block kept = x;
        x = y, y = kept;
    }
    for (size_t i = 0; i < count; i++) x.v.x[i] -= direct[i];
    const double of_seed = h->unit * h->roundings[0] / h->norms[0] + h->truncation;
    s->products += power_of_two(h->scaling) * PROBES / s->n;
    return PROBE_MARGIN * largest_in(x.v.x, count) / largest_in(direct, count) +
           power_of_two(h->scaling) * of_seed;
}
