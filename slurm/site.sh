# shellcheck shell=bash
# Sourced by every job script. Describe your site in the environment before you submit:
#   SBATCH_ACCOUNT, SBATCH_PARTITION   read by sbatch itself
#   MODULES                            modules to load, separated by spaces
#   VENV                               the environment with mpiproxskip (default: .venv here)
#   SRUN_MPI                           for srun --mpi= (default: what the MPI library needs)

if [[ -n ${MODULES:-} ]]; then
    read -ra modules <<<"$MODULES"
    module load "${modules[@]}"
fi
PATH="${VENV:-$PWD/.venv}/bin:$PATH"
SRUN_MPI=${SRUN_MPI:-$(mpiproxskip doctor --srun-plugin)}

# Without --kill-on-bad-exit, the other ranks would wait for a killed one until the time limit.
# But it also kills a rank that is merely the last to exit, and then srun reports that signal. So
# mpiproxskip leaves its status in a file, here if possible, since the hosts share this folder.
# A step that fails and leaves none has lost a rank, and sets rank_lost.
# shellcheck disable=SC2034
ranks() {
    local file reported status=0
    file=$(mktemp "$PWD/.status.XXXXXX" 2>/dev/null || mktemp)
    MPIPROXSKIP_STATUS_FILE=$file srun ${SRUN_MPI:+"--mpi=$SRUN_MPI"} --kill-on-bad-exit=1 "$@" || status=$?
    reported=$(<"$file")
    rm -f "$file"
    rank_lost=$((status && ! ${#reported}))
    return $((reported ? reported : status))
}
