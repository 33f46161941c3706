# shellcheck shell=bash
# What the batch scripts share: the site's settings, launching, signals and requeueing.
# There is no `set -u`: module systems trip over it, and so do empty arrays before Bash 4.4.
set -eo pipefail

readonly EXIT_INPUT=2 EXIT_NUMERICAL=3 EXIT_STOPPED=75 SECONDS_BETWEEN_SIGNALS=5
launcher_pid="" signalled="" ending="" wait_cut_short=""

say() {
    printf '%(%F %T)T job %s: %s\n' -1 "$SLURM_JOB_ID" "$*"
}

refuse() {
    say "$*" >&2
    exit "$EXIT_INPUT"
}

# The scripts have the warning sent to this shell alone (B:). Sent to the job's steps, it would
# kill the daemons that mpiexec starts there. Every launcher passes SIGUSR1 on to its ranks.
stop_ranks() {
    signalled=yes wait_cut_short=yes
    [[ -n $launcher_pid ]] || return 0
    # Until the launcher has gone: Open MPI's drops a signal that comes before its ranks exist.
    while kill -USR1 "$launcher_pid"; do sleep "$SECONDS_BETWEEN_SIGNALS"; done &>/dev/null &
}
trap 'say "warned by SIGUSR1"; stop_ranks' USR1
trap 'ending=yes; stop_ranks' TERM

load_site() {
    PSIMPI_JOBS=$(dirname -- "${BASH_SOURCE[0]}")
    # shellcheck source=jobs/site.sh
    source "$PSIMPI_JOBS/site.sh"
    # shellcheck source=/dev/null
    [[ -z $PSIMPI_SITE ]] || source "$PSIMPI_SITE"
    if ((${#modules[@]})); then
        # `module` is a shell function, which not every site exports to batch jobs.
        # shellcheck source=/dev/null
        command -v module >/dev/null || source /etc/profile || true
        module load "${modules[@]}" || refuse "cannot load the modules ${modules[*]}; see site.sh"
    fi
    local program
    for program in "$python" "${launcher[0]}"; do
        command -v -- "$program" >/dev/null || refuse "there is no $program; see site.sh"
    done
}

# Set `launch` to the command that starts $1 ranks, each bound to cores of its own.
choose_launch() {
    local ranks=$1 cores=${SLURM_CPUS_PER_TASK:-1}
    # A rank's threads inherit its cores. OMP_PROC_BIND is left alone: with it, an OpenMP
    # runtime pins the main thread, and OpenBLAS's own threads then share that one core.
    export {OMP,OPENBLAS,MKL,BLIS}_NUM_THREADS="$cores"
    # srun inherits sbatch's --export, and NONE would keep these and the modules from the ranks.
    export SLURM_EXPORT_ENV=ALL
    launch=("${launcher[0]}" -n "$ranks")
    if [[ ${launcher[0]##*/} == srun ]]; then
        # The fewest nodes that hold these ranks. srun does not inherit --cpus-per-task in every
        # version, and by default leaves the other ranks waiting for one that died.
        local nodes=$(((ranks * SLURM_JOB_NUM_NODES + SLURM_NTASKS - 1) / SLURM_NTASKS))
        launch+=("--nodes=$nodes" "--cpus-per-task=$cores" --cpu-bind=cores --kill-on-bad-exit=1)
        # With --cpus-per-task a step gets only its own cores' share of --mem-per-cpu. For a step,
        # --mem=0 means all that the job has on its nodes, which a sweep's small runs need.
        launch+=(--mem=0)
    else
        case $("${launcher[0]}" --version 2>&1) in
        *HYDRA*) launch+=(-bind-to "core:$cores") ;;
        *OpenRTE* | *"Open MPI"*) launch+=(--map-by "slot:PE=$cores" --bind-to core) ;;
        *) say "${launcher[0]} is neither MPICH's nor Open MPI's, so binding is left to it" ;;
        esac
    fi
    launch+=("${launcher[@]:1}")
}

# Set SLURM_NTASKS, where SLURM has not, from the options or else to default_ranks.
# No script has an `#SBATCH --ntasks`: SLURM would put it before the user's --ntasks-per-node.
count_ranks() {
    local room=0 nodes
    [[ -z $SLURM_NTASKS ]] || return 0
    if [[ -n $SLURM_NTASKS_PER_NODE ]]; then
        SLURM_NTASKS=$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))
        return
    fi
    # shellcheck disable=SC2153  # no misspelling: SLURM always sets this one
    for nodes in ${SLURM_TASKS_PER_NODE//,/ }; do # such as 32(x3),16
        [[ $nodes =~ ^([0-9]+)(\(x([0-9]+)\))?$ ]] || continue
        room=$((room + BASH_REMATCH[1] * ${BASH_REMATCH[3]:-1}))
    done
    # jobs/submit asks for the default at once. After plain sbatch, the job must ask for itself,
    # and SLURM lets only a waiting job grow.
    if ((room < default_ranks)) && [[ -z $SLURM_RESTART_COUNT ]]; then
        say "no option counts the ranks, so it is requeued for $default_ranks; --ntasks saves that"
        trap '' TERM # the requeue sends it to all our processes, the next scontrol among them
        if scontrol requeue Incomplete "$job"; then
            scontrol update "JobId=$job" "NumTasks=$default_ranks" \
                "NumCPUs=$((default_ranks * ${SLURM_CPUS_PER_TASK:-1}))" || true
            exit "$EXIT_STOPPED"
        fi
    fi
    ((room >= default_ranks)) ||
        refuse "SLURM would not enlarge this job to $default_ranks ranks; submit it with --ntasks"
    SLURM_NTASKS=$default_ranks
}

# Put this job back in the queue, unless it is being ended or has been there too often.
requeue_and_exit() {
    local state
    # After scancel the ranks exit with 75 too, perhaps before this shell has its SIGTERM.
    # squeue says nothing if the controller is busy, or if a SQUEUE_* variable hides the job.
    state=$(squeue --noheader --jobs="$job" --format=%T) || true
    if [[ -n $ending || ${state:-RUNNING} != RUNNING ]]; then
        say "not requeued, as the job is being ended; submit the same command to resume"
    elif ((${SLURM_RESTART_COUNT:-0} >= max_requeues)); then
        say "not requeued, as max_requeues is $max_requeues; submit the same command to resume"
    else
        say "requeueing"
        # Without Incomplete, this would bring back a job that has been cancelled.
        scontrol requeue Incomplete "$job" || say "SLURM refused; submit the same command to resume"
    fi
    exit "$EXIT_STOPPED"
}

# run_psimpi RANKS CONFIG [KEY=VALUE ...] returns on success, and otherwise ends the job.
run_psimpi() {
    local status
    choose_launch "$1"
    shift
    launch+=("$python" -m psimpi.run "$@")
    [[ -z $signalled ]] || requeue_and_exit
    say "$(printf '%q ' "${launch[@]}")"
    # In the background, because Bash runs no trap until a foreground command has ended.
    "${launch[@]}" &
    launcher_pid=$!
    [[ -z $signalled ]] || stop_ranks
    wait_cut_short=yes
    while [[ -n $wait_cut_short ]]; do
        wait_cut_short="" status=0
        wait "$launcher_pid" || status=$?
    done
    launcher_pid=""
    case $status in
    0) return ;;
    "$EXIT_STOPPED") requeue_and_exit ;;
    "$EXIT_INPUT" | "$EXIT_NUMERICAL") ;;
    # Ranks that are still starting have no handler, and die of the signal.
    *) [[ -z $signalled ]] || requeue_and_exit ;;
    esac
    say "failed with exit code $status"
    exit "$status"
}

# run_part DIRECTORY RANKS CONFIG [KEY=VALUE ...] is one of a job's several runs. A requeued job
# skips those that it has finished; a new job, whose settings may differ, repeats them.
run_part() {
    local directory=$1 mark=$1/.finished-by
    shift
    if [[ -n $SLURM_RESTART_COUNT && -f $mark && $(<"$mark") == "$SLURM_JOB_ID" ]]; then
        say "$directory is finished"
        return
    fi
    run_psimpi "$@" "output.directory=$directory" "checkpoint.directory=$directory/checkpoint"
    echo "$SLURM_JOB_ID" >"$mark"
}

# sweep DIRECTORY RUN calls `RUN PART RANKS` for each rank count, and tabulates the reports.
sweep() {
    local directory=$1 run=$2 counts=() reports=() ranks
    read -ra counts <<<"$PSIMPI_SWEEP"
    if ((${#counts[@]} == 0)); then
        for ((ranks = 1; ranks < SLURM_NTASKS; ranks *= 2)); do counts+=("$ranks"); done
        counts+=("$SLURM_NTASKS")
    fi
    for ranks in "${counts[@]}"; do
        if ! is_count "$ranks" || ((ranks > SLURM_NTASKS)); then
            refuse "PSIMPI_SWEEP holds $ranks, but this job can start 1 to $SLURM_NTASKS ranks"
        fi
    done
    for ranks in "${counts[@]}"; do
        "$run" "$directory/ranks-$ranks" "$ranks"
        reports+=("$directory/ranks-$ranks/report.json")
    done
    "$python" "$PSIMPI_JOBS/../drivers/sweep_table.py" -- "${reports[@]}" |
        tee -- "$directory/table.md"
}

is_count() {
    [[ $1 =~ ^[1-9][0-9]{0,8}$ ]]
}

if [[ -z $SLURM_JOB_ID ]]; then
    echo "$0 is a batch script; submit it with jobs/submit" >&2
    exit "$EXIT_INPUT"
fi

job=$SLURM_JOB_ID
# The plain id of an array's last task stands for the whole array.
[[ -z $SLURM_ARRAY_JOB_ID ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

load_site
count_ranks
say "start $((${SLURM_RESTART_COUNT:-0} + 1)), $SLURM_NTASKS ranks on $SLURM_JOB_NODELIST"
# SLURM puts --ntasks first, and then takes --ntasks-per-node for a maximum.
places=$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-0}))
if ((places > SLURM_NTASKS)); then
    say "--ntasks-per-node leaves room for $places ranks; to run them, submit with --ntasks=$places"
fi
