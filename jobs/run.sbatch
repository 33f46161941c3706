#!/usr/bin/env bash
# One run:   jobs/submit jobs/run.sbatch CONFIG [KEY=VALUE ...]
# Unless the settings name a checkpoint directory, it is `checkpoint` in the output directory.
# A run with `vectors` or `problem` has nothing to save, and gets none.
#
#SBATCH --job-name=psimpi
#SBATCH --threads-per-core=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# shellcheck source=jobs/common.sh
source "${PSIMPI_JOBS:-jobs}/common.sh" || exit 2
(($# >= 1)) || refuse "usage: run.sbatch CONFIG [KEY=VALUE ...]"

# Bad settings print nothing here: the run itself explains them.
checkpoint=$("$python" -c '
import contextlib, os, sys
from psimpi.cli.config import load
from psimpi.errors import InputError

with contextlib.suppress(InputError):
    config = load(sys.argv[1], sys.argv[2:])
    if config.checkpoint is None and config.vectors is None and config.problem is None:
        sys.stdout.buffer.write(os.fsencode(os.path.join(config.output.directory, "checkpoint")))
' "$@") || refuse "$python cannot load psimpi; see site.sh"

run_psimpi "$SLURM_NTASKS" "$@" ${checkpoint:+"checkpoint.directory=$checkpoint"}
