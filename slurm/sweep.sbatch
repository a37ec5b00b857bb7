#!/bin/bash
# The same run on 1, 2, 4, ... nodes of one allocation, gathered into one table and figure.
# RANKS="2 6 10" chooses other counts. Arguments go to `mpiproxskip run`:
#   sbatch --nodes=16 slurm/sweep.sbatch --data ijcnn1 --l2 1e-4
#SBATCH --job-name=proxskip-sweep
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --time=00:30:00
set -eo pipefail
source slurm/site.sh

out=${OUT:-results/sweep-$SLURM_JOB_ID}
per_node=$SLURM_NTASKS_PER_NODE
all=$((SLURM_JOB_NUM_NODES * per_node))
read -ra counts <<<"${RANKS:-}"
if ((${#counts[@]} == 0)); then
    for ((count = per_node; count < all; count *= 2)); do counts+=("$count"); done
    counts+=("$all")
fi

for count in "${counts[@]}"; do
    nodes=$(((count + per_node - 1) / per_node))
    ranks --nodes="$nodes" --ntasks="$count" mpiproxskip run --out "$out/$count-ranks" \
        --topology hosts:ring "$@"
done
python benchmarks/gather.py "$out"
