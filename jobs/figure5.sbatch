#!/usr/bin/env bash
# The paper's Figure 5 at n = 10000:   jobs/submit jobs/figure5.sbatch DIRECTORY [KEY=VALUE ...]
# DIRECTORY gets figure5.png and figure5.csv, beside the result and its report.
#
#SBATCH --job-name=psimpi-figure5
#SBATCH --threads-per-core=1
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# shellcheck source=jobs/common.sh
source "${PSIMPI_JOBS:-jobs}/common.sh" || exit 2
[[ -n $1 && ! $1 =~ ^[a-z]+\.[a-z]+= ]] || refuse "usage: figure5.sbatch DIRECTORY [KEY=VALUE ...]"
"$python" -c 'import matplotlib' 2>/dev/null ||
    refuse "$python has no matplotlib; install psimpi with its extra [plots]"

run_part "$1" "$SLURM_NTASKS" "$PSIMPI_JOBS/paper.yaml" matrix.operator=A2 matrix.n=10000 "${@:2}"
"$python" -m psimpi.plot "--output=$1/figure5.png" "--csv=$1/figure5.csv" -- "$1/report.json"
