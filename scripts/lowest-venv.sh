#!/usr/bin/env bash
# Make a virtual environment with the lowest Python and the lowest packages that setup.cfg admits.
#
#   lowest-venv.sh DIRECTORY
#
# It needs a C compiler, as the lowest mpi4py has no wheels.
set -euo pipefail

venv=$1
version=$(sed -n 's/^python_requires *= *>=//p' setup.cfg)

# Prints `name==floor` for each `name>=floor`. Where an extra raises a floor, the lower one holds.
floors='
import configparser, re
config = configparser.ConfigParser()
config.read("setup.cfg")
wanted = config["options.extras_require"]["test"] + "\n" + config["options"]["install_requires"]
for name, floor in dict(re.findall(r"(\S+)>=(\S+)", wanted)).items():
    print(f"{name}=={floor}")
'

rm -rf -- "$venv"
if "python$version" -c '' 2>/dev/null; then
    "python$version" -m venv "$venv"
elif conda=$(command -v micromamba || command -v mamba || command -v conda); then
    echo "Installing Python $version from conda-forge into $venv/python"
    mkdir -p -- "$venv"
    "$conda" create --quiet --yes --prefix "$(realpath -- "$venv")/python" \
        --override-channels --channel conda-forge "python=$version" >/dev/null
    "$venv/python/bin/python" -m venv "$venv"
else
    echo "There is no python$version on PATH, and no micromamba, mamba or conda to get it" >&2
    exit 1
fi

"$venv/bin/python" -c "$floors" >"$venv/lowest.txt"
echo "Installing MPICH, psimpi and $(xargs <"$venv/lowest.txt") into $venv"
install=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile
    --constraint "$venv/lowest.txt")
# mpi4py 3.1 does not build with a current setuptools, so it gets the lowest that we admit too.
# Optimising its bindings would take minutes, and gain nothing.
setuptools=$(sed -n 's/.*"setuptools>=\([0-9.]*\)".*/\1/p' pyproject.toml)
"${install[@]}" mpich wheel "setuptools==$setuptools"
PATH=$(realpath -- "$venv")/bin:$PATH CFLAGS=-O0 "${install[@]}" --no-build-isolation --no-cache-dir mpi4py
"${install[@]}" --editable ".[test]"
