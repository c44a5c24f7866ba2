#!/bin/sh
# A job that checkpoints before its time limit, and puts itself back in the queue to go on.
# Activate the environment that has detvr; the arguments are flags of `detvr run`, all but --out:
#
#   sbatch --ntasks=21 --time=4:00:00 launch/slurm.sbatch --shards /data/shards --method adaptive
#
#   DETVR_LOG        the log, which is continued if it exists (default: runs/slurm-JOB_ID.h5)
#   DETVR_LAUNCHER   what starts the ranks (default: mpirun), such as 'srun --mpi=pmix'
#   DETVR_REQUEUES   how often the job may requeue itself (default: 20)
#
#SBATCH --job-name=detvr
#SBATCH --ntasks=21
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
INTERRUPTED=130
TERMINATED=143
USR1_BIT=0x200

if [ -z "${SLURM_JOB_ID:-}" ]; then
    echo "detvr: error: this is a batch script; submit it with sbatch" >&2
    exit 2
fi

log=${DETVR_LOG:-runs/slurm-$SLURM_JOB_ID.h5}
if [ -e "$log" ]; then
    set -- "$@" --resume "$log"
else
    mkdir -p -- "$(dirname -- "$log")"
    set -- "$@" --out "$log"
fi

# heeders PID: the topmost processes, from PID down, that catch or block SIGUSR1 and are no shells.
# A launcher may be a script round the real one, as Intel's mpirun is, and the signal would end it.
heeders() {
    case $(readlink "/proc/$1/exe") in
        */sh | */bash | */dash | */ksh* | */zsh | */csh | */tcsh) ;;
        *)
            for mask in $(ps -o caught= -o blocked= -p "$1"); do
                if [ $((0x${mask#"${mask%???}"} & USR1_BIT)) -ne 0 ]; then
                    echo "$1"
                    return
                fi
            done
            ;;
    esac
    for child in $(pgrep -P "$1"); do
        heeders "$child"
    done
}

# In the background, because a shell runs no trap while it waits for a command in the foreground.
${DETVR_LAUNCHER:-mpirun} detvr run "$@" &
launcher=$!

# SIGUSR1 is the one signal that every launcher passes on and then waits for the ranks. SIGTERM,
# from scancel or preemption, reaches the ranks directly, and whether to requeue is up to Slurm.
is_out_of_time=false
trap 'is_signalled=true is_out_of_time=true; found=$(heeders $launcher)
    kill -USR1 ${found:-$launcher}' USR1
trap 'is_signalled=true' TERM

# A signal cuts the wait short, with a status that is not the launcher's.
is_signalled=true
while $is_signalled; do
    is_signalled=false
    wait $launcher
    status=$?
done

# SIGTERM ends such a script too. Were this one to end, Slurm would kill the ranks as they save.
while [ $status -eq $TERMINATED ] && [ "$(exec pgrep -c -g $$)" -gt 1 ]; do
    sleep 0.2
done

if $is_out_of_time && [ $status -eq $INTERRUPTED ]; then
    if [ "${SLURM_RESTART_COUNT:-0}" -lt "${DETVR_REQUEUES:-20}" ]; then
        echo "detvr: note: out of time, so job $SLURM_JOB_ID is requeued to continue $log" >&2
        exec scontrol requeue "$SLURM_JOB_ID"
    fi
    echo "detvr: note: no requeues are left; to go on, submit again with DETVR_LOG=$log" >&2
fi
exit $status
