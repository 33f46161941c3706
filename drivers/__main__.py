"""Run a driver from one of the folders: python drivers bench.whole [ARGUMENT ...]."""

import runpy
import sys

if len(sys.argv) < 2:
    sys.exit(__doc__)
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
