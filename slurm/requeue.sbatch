#!/bin/bash
# A run that outlives its time limit: it checkpoints, goes back into the queue, and resumes.
# After a rank dies or stalls, it starts again from its checkpoint, at most RESTARTS times (3).
# Arguments go to `mpiproxskip run`:
#   sbatch --time=04:00:00 slurm/requeue.sbatch --data large.csv
#SBATCH --job-name=proxskip
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
source slurm/site.sh

# SLURM signals the ranks two minutes before the limit. A requeued job keeps its id, and so its
# folder. The periodic checkpoints are for failures that give no warning.
for ((restart = 0; ; restart++)); do
    status=0
    ranks mpiproxskip run --out "runs/job-$SLURM_JOB_ID" --topology hosts:ring --resume \
        --checkpoint-every 600 "$@" || status=$?
    ((rank_lost && restart < ${RESTARTS:-3})) || break
    if [[ $(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%L) == [0-2]:?? ]]; then
        status=75 # the signal may have come and gone
        break
    fi
    echo "warning: a rank was lost. Restart $((restart + 1)) of ${RESTARTS:-3}." >&2
done

if ((status == 75)); then
    # The cap ends a job whose every turn is spent on loading.
    if ((${SLURM_RESTART_COUNT:-0} < ${MOST_REQUEUES:-100})); then
        exec scontrol requeue "$SLURM_JOB_ID"
    fi
    echo "Not requeued again: raise --time or MOST_REQUEUES, and resubmit with the same --out." >&2
fi
exit "$status"
