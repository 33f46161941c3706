/* Vector types for the kernels, and a copy of each kernel for AVX2 that is chosen at run time. */
#include <stdint.h>

#define LANES 8
#define HALF (LANES / 2) /* the doubles in one `lanes` */

typedef double lanes __attribute__((vector_size(HALF * sizeof(double)), aligned(8), may_alias));

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#define FOR_EACH_PROCESSOR __attribute__((target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define FOR_EACH_PROCESSOR __attribute__((target_clones("fma", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif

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
