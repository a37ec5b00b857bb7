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
ranks() {
    srun --mpi="$SRUN_MPI" --kill-on-bad-exit=1 "$@"
}
