/* Double-double numbers. Each product whose rounding matters is written as an fma, so a compiler
 * that contracts a*b + c cannot change an error-free transformation. */
#pragma once
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "../_vectors.h"

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 4") /* which keeps a tile in the registers */
#define AT(pointer) (*(lanes *)(pointer))
#define UNIT_ROUNDOFF 0x1p-53

typedef struct { double high, low; } pair;
typedef int64_t lane_bits __attribute__((vector_size(sizeof(lanes))));

#define MODULI(x) ((lanes)((lane_bits)(x) & INT64_MAX))
#define TOTAL(x) (((x)[0] + (x)[1]) + ((x)[2] + (x)[3]))

/* Knuth's error-free sum, for doubles and for lanes alike. The results may replace the terms. */
#define TWO_SUM(high, low, a, b)                                             \
    do {                                                                     \
        const __typeof__(a) a_ = (a), b_ = (b), sum_ = a_ + b_, from_b_ = sum_ - a_; \
        (high) = sum_, (low) = (a_ - (sum_ - from_b_)) + (b_ - from_b_);     \
    } while (0)

/* Unlike fmax, this keeps a NaN. */
INLINE double larger(double a, double b) { return a > b || a != a ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* 2ᵏ, for a k within the range of normal numbers. */
INLINE double power_of_two(int k)
{
    return (union { int64_t bits; double value; }){(int64_t)(k + 1023) << 52}.value;
}

/* y + c·x */
INLINE pair plus_product(pair y, pair c, pair x)
{
    const double product = fma(c.high, x.high, 0.0);
    const double error = fma(c.low, x.high, fma(c.high, x.low, fma(c.high, x.high, -product)));
    pair sum;
    TWO_SUM(sum.high, sum.low, y.high, product);
    TWO_SUM(sum.high, sum.low, sum.high, sum.low + (y.low + error));
    return sum;
}

INLINE pair times(pair a, pair b) { return plus_product((pair){0, 0}, a, b); }
INLINE pair exactly(double x) { return (pair){x, 0}; }

/* The factor must be a power of two, or its negative. */
INLINE pair scaled(pair x, double factor) { return (pair){x.high * factor, x.low * factor}; }

INLINE pair quotient(pair x, pair y)
{
    const double first = x.high / y.high;
    pair result;
    TWO_SUM(result.high, result.low, first, plus_product(x, exactly(-first), y).high / y.high);
    return result;
}

/* sum ← sum + a·b, rounded once. Vectors go by address, which every processor passes alike. */
INLINE void fuse(lanes *sum, double a, const lanes *b)
{
    lanes result;
    for (int i = 0; i < HALF; i++) result[i] = fma(a, (*b)[i], (*sum)[i]);
    *sum = result;
}
