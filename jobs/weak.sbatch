#!/usr/bin/env bash
# Weak scaling:   jobs/submit jobs/weak.sbatch DIRECTORY N CONFIG [KEY=VALUE ...]
# The config's operator at order N·√P, so that a rank's share of the matrix stays the same,
# on P = 1, 2, 4, ... and all of the job's ranks, or on the counts in PSIMPI_SWEEP.
#
#SBATCH --job-name=psimpi-weak
#SBATCH --threads-per-core=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# shellcheck source=jobs/common.sh
source "${PSIMPI_JOBS:-jobs}/common.sh" || exit 2
if [[ $# -lt 3 || -z $1 ]] || ! is_count "$2"; then
    refuse "usage: weak.sbatch DIRECTORY N CONFIG [KEY=VALUE ...], with N the order on one rank"
fi

# The shortcuts save more as n grows, which would pass for good scaling.
order=$2 settings=("$3" shortcuts=false "${@:4}")

run_point() {
    # Rounded to a perfect square, which A2 needs.
    local n
    n=$(awk -v n="$order" -v p="$2" 'BEGIN { printf "%d", int(sqrt(n * sqrt(p)) + 0.5) ^ 2 }')
    run_part "$1" "$2" "${settings[@]}" "matrix.n=$n"
}
sweep "$1" run_point
