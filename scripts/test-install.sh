#!/usr/bin/env bash
# Install the committed tree as a wheel, an sdist and a git URL, and run each from elsewhere.
set -euo pipefail
python=${1:-python3}
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

git clone --quiet "$root" source
"$python" -m venv venv
pip=(venv/bin/python -m pip --quiet --disable-pip-version-check)
"${pip[@]}" install build
venv/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }

built=("$work"/dist/*.whl "$work"/dist/*.tar.gz)
for origin in "${built[@]/#/file://}" "git+file://localhost$work/source"; do
    "${pip[@]}" install --no-compile "psimpi[mpich] @ $origin"
    venv/bin/psimpi --check | grep "C kernel: *compiled"
    venv/bin/psimpi --example >config.yaml
    timeout 300 venv/bin/mpiexec -n 2 venv/bin/psimpi config.yaml >/dev/null
    "$root/.venv/bin/python" - "$root/drivers" "${origin##*/}" <<'PYTHON'
import sys
sys.path.insert(0, sys.argv[1])
import numpy as np
from models.references import a1_psi2, relative_error
error = relative_error(np.load("results/result.npy"), a1_psi2(1024))
print(f"{sys.argv[2]}: error {error:.1e}")
sys.exit(error > 1e-14)
PYTHON
    rm -r results
    "${pip[@]}" uninstall --yes psimpi
done
