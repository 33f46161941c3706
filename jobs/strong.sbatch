#!/usr/bin/env bash
# Strong scaling:   jobs/submit jobs/strong.sbatch DIRECTORY CONFIG [KEY=VALUE ...]
# One problem on 1, 2, 4, ... and all of the job's ranks, or on the counts in PSIMPI_SWEEP.
#
#SBATCH --job-name=psimpi-strong
#SBATCH --threads-per-core=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# shellcheck source=jobs/common.sh
source "${PSIMPI_JOBS:-jobs}/common.sh" || exit 2
[[ $# -ge 2 && -n $1 ]] || refuse "usage: strong.sbatch DIRECTORY CONFIG [KEY=VALUE ...]"

settings=("${@:2}")

run_point() {
    run_part "$1" "$2" "${settings[@]}"
}
sweep "$1" run_point
