# shellcheck shell=bash disable=SC2034  # submit and common.sh read these
# The settings of your cluster. Edit them here, or in a file of your own that PSIMPI_SITE names,
# which is read after this one. What either exports reaches the ranks.

# Empty takes the site's default.
account=""
partition=""
# More options for every job, such as (--qos=long --mem-per-cpu=2G).
sbatch_options=()
# The ranks of a job whose options do not count them.
default_ranks=64

# Loaded at the start of each job, such as (python openmpi).
modules=()
# The Python that psimpi is installed in.
python="$PSIMPI_JOBS/../.venv/bin/python"

# (srun --mpi=pmi2) for MPICH, (srun --mpi=pmix) for Open MPI, or the library's own (mpiexec).
# The scripts add the rank count and the binding.
launcher=(srun --mpi=pmi2)

# A job that cannot finish one step within its time limit would otherwise requeue for ever.
max_requeues=20
