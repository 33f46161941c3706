/* All kernels once more, for setup.py to compile with AVX2 and FMA. kernels.py picks a library. */
#include "_kernels.c"
#include "_passes.c"
#include "_recurrence.c"
#include "_resolvents.c"
#include "_rows.c"
#include "_small.c"
