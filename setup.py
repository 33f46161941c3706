"""The one thing that setup.cfg cannot declare: the C kernels."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        # Plain C that ctypes loads. Optional, so that an install without a compiler succeeds.
        Extension(
            "psimpi.backends._kernels",
            [
                "psimpi/backends/_kernels.c",
                "psimpi/backends/_passes.c",
                "psimpi/backends/_recurrence.c",
                "psimpi/backends/_resolvents.c",
                "psimpi/backends/_small.c",
            ],
            depends=["psimpi/backends/_pairs.h", "psimpi/backends/_vectors.h"],
            extra_compile_args=["-O3", "-pthread"],
            extra_link_args=["-pthread"],
            libraries=["m"],
            optional=True,
        )
    ]
)
