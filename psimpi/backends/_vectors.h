/* Vector types for the kernels. */
#pragma once
#include <stdint.h>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__)
#error "compensated sums need IEEE arithmetic; compile without -ffast-math"
#endif

#define LANES 8
#define HALF (LANES / 2) /* the doubles in one `lanes` */

typedef double lanes __attribute__((vector_size(HALF * sizeof(double)), aligned(8), may_alias));

/* A column that decays passes through subnormal numbers, which are slow, and which we do not need. */
#if defined(__x86_64__)
#include <xmmintrin.h>
static inline unsigned flush_subnormals(void)
{
    const unsigned saved = _mm_getcsr();
    _mm_setcsr(saved | _MM_FLUSH_ZERO_ON);
    return saved;
}
static inline void restore_subnormals(unsigned saved) { _mm_setcsr(saved); }
#else
static inline unsigned flush_subnormals(void) { return 0; }
static inline void restore_subnormals(unsigned saved) { (void)saved; }
#endif
