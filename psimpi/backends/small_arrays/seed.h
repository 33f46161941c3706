/* The seed: Taylor's series of φ_ℓ at B = A/2^scaling, by Paterson and Stockmeyer's scheme. */
#pragma once
#include "estimate.h"

#define REACH 2.0        /* of the series, whose terms then cancel by at most e⁴ */
#define MOST_EXCESS 16.0 /* of ‖B‖ over that, which bounds the cancellation for a non-normal B */
#define MOST_DEGREE 50   /* enough for that reach and excess */
#define FACTORIALS (MOST_ORDER + MOST_DEGREE + 2 * MOST_POWERS)

static pair reciprocals[FACTORIALS]; /* of the factorials */

__attribute__((constructor)) static void tabulate_reciprocals(void)
{
    reciprocals[0] = exactly(1);
    for (int k = 1; k < FACTORIALS; k++) reciprocals[k] = quotient(reciprocals[k - 1], exactly(k));
}

/* A, A², …, and their norms. */
typedef struct {
    int count;
    matrix of[MOST_POWERS];
    double norms[MOST_POWERS];
} powers;

/* The series has `groups` of as many terms as there are powers, of which the first `precise` need
 * more than double precision. The sizes are relative to its constant term. */
typedef struct {
    int scaling, groups, precise;
    double total, tail;
} series;

/* e^x, by the same method as for a matrix. */
static pair precise_exp(double x)
{
    const int scaling = x == 0 ? 0 : at_least(ilogb(x) + 5, 0);
    pair sum = exactly(0), small = exactly(x * power_of_two(-scaling));
    for (int k = 15; k >= 0; k--) sum = plus_product(reciprocals[k], sum, small);
    for (int k = 0; k < scaling; k++) sum = times(sum, sum);
    return sum;
}

/* The number of powers that suits a series to this error: about the root of its degree. */
INLINE int powers_for(double norm, double error)
{
    const double radius = smaller(norm, REACH / 2);
    int degree = 1, count = 1;
    for (double term = radius * radius; term * reciprocals[degree + 1].high > error; term *= radius)
        degree++;
    while (count * (count + 1) < degree) count++;
    /* In double-double the powers cost more than the other products, most of which are rough. */
    return at_most(count, error < UNIT_ROUNDOFF * 0x1p-30 ? MOST_POWERS : MOST_POWERS - 1);
}

INLINE powers powers_of(space *s, matrix a, double norm_of_a, int count)
{
    powers p = {count, {a}, {norm_of_a}};
    for (int k = 1; k < count; k++)
        p.norms[k] = norm(s, p.of[k] = product(s, p.of[k / 2], p.of[(k - 1) / 2], 0));
    return p;
}

/* The fewest halvings. Unlike ‖A‖, the highest power does not overscale a non-normal matrix. */
INLINE int least_scaling(const powers *p)
{
    double highest = p->norms[p->count - 1], first = p->norms[0];
    const double step = power_of_two(p->count);
    int scaling = 0;
    for (; highest > step || first > REACH * MOST_EXCESS; scaling++) highest /= step, first /= 2;
    _Static_assert((int)REACH == 2, "step is also the reach to that power");
    return scaling;
}

/* Cut the series where its tail is below `error`. Terms below `rough` may be in double. */
INLINE series series_for(const powers *p, int ell, int scaling, double error, double rough)
{
    series found = {scaling, .total = 1};
    double sizes[MOST_POWERS], leading = 1 / reciprocals[ell].high;
    for (int i = 0; i < p->count; i++) sizes[i] = p->norms[i] * power_of_two(-scaling * (i + 1));
    for (;; found.groups++, leading *= sizes[p->count - 1]) {
        const pair *c = reciprocals + ell + found.groups * p->count + 1;
        found.tail = 0;
        for (int i = 0; i < p->count; i++) found.tail += leading * sizes[i] * c[i].high;
        if ((found.groups && found.tail <= error) || found.groups * p->count >= MOST_DEGREE)
            return found;
        found.total += found.tail;
        if (found.tail > rough) found.precise = found.groups + 1;
    }
}

/* Return factor·φ_ℓ(B), by Horner's rule in the highest power. */
INLINE matrix summed(space *s, const powers *p, int ell, series plan, const pair *factor)
{
    matrix terms[MOST_POWERS + 1], sum = take(s);
    pair c[MOST_POWERS + 1];
    const int count = p->count;
    for (int i = 0; i < count; i++) terms[i] = p->of[i];
    for (int group = plan.groups - 1; group >= 0; group--) {
        const int is_first = group == plan.groups - 1, rough = group >= plan.precise;
        for (int i = 0; i < count; i++)
            c[i] = scaled(reciprocals[ell + group * count + i + 1],
                          power_of_two(-plan.scaling * (i + 1)));
        if (!is_first) {
            terms[count] = product(s, p->of[count - 1], sum, group + 1 >= plan.precise ? ROUGH : 0);
            c[count] = exactly(power_of_two(-plan.scaling * count));
        }
        pair constant = group ? exactly(0) : reciprocals[ell];
        if (factor && !group) {
            for (int i = 0; i < count + !is_first; i++)
                c[i] = s->arithmetic == PLAIN ? exactly(c[i].high * factor->high)
                                              : times(c[i], *factor);
            constant = times(constant, *factor);
        }
        combine(s, &sum, count + !is_first, c, terms, constant, rough && group);
        if (!is_first) give(s, terms[count]);
    }
    return sum;
}
