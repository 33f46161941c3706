#!/usr/bin/env bash
# The paper's experiments:   jobs/submit jobs/paper.sbatch DIRECTORY [KEY=VALUE ...]
# DIRECTORY/A1/report.json holds the history of its Figure 3, and A2/report.json of Figure 5.
#
#SBATCH --job-name=psimpi-paper
#SBATCH --threads-per-core=1
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# shellcheck source=jobs/common.sh
source "${PSIMPI_JOBS:-jobs}/common.sh" || exit 2
[[ -n $1 && ! $1 =~ ^[a-z]+\.[a-z]+= ]] || refuse "usage: paper.sbatch DIRECTORY [KEY=VALUE ...]"

config=$PSIMPI_JOBS/paper.yaml
run_part "$1/A1" "$SLURM_NTASKS" "$config" "${@:2}"
run_part "$1/A2" "$SLURM_NTASKS" "$config" matrix.operator=A2 matrix.n=10000 "${@:2}"
