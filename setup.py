"""The one thing that setup.cfg cannot declare: the C kernels."""

import platform
from pathlib import Path

from setuptools import Extension, setup

SOURCES = [
    f"psimpi/backends/_{name}.c"
    for name in ("kernels", "passes", "recurrence", "resolvents", "rows", "small")
]
# These follow the user's CFLAGS, and so override them. With -ffast-math a compiler deletes the
# compensated sums, and the linker adds code that flushes subnormal numbers in the whole process.
FLAGS = ["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations", "-pthread"]


def kernels(name: str, sources: list[str], *flags: str) -> Extension:
    """Return plain C that ctypes loads. It is optional: an install needs no compiler."""
    return Extension(
        f"psimpi.backends.{name}",
        sources,
        depends=[*SOURCES, *map(Path.as_posix, Path("psimpi/backends").rglob("*.h"))],
        extra_compile_args=[*FLAGS, *flags],
        extra_link_args=FLAGS,
        libraries=["m"],
        optional=True,
    )


modules = [kernels("_kernels", SOURCES)]
if platform.machine() == "x86_64":
    modules.append(kernels("_avx2", ["psimpi/backends/_avx2.c"], "-mavx2", "-mfma"))
setup(ext_modules=modules)
