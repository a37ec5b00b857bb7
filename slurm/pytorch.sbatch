#!/bin/bash
# A PyTorch script whose optimizer is wrapped in Decentralized; by default the example:
#   sbatch --nodes=8 --ntasks=8 --cpus-per-task=16 slurm/pytorch.sbatch train.py --epochs 10
#SBATCH --job-name=proxskip-pytorch
#SBATCH --ntasks=4
#SBATCH --time=00:30:00
set -eo pipefail
source slurm/site.sh

# Left alone, each rank's PyTorch would start a thread for every core of its host.
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
ranks --cpus-per-task="$OMP_NUM_THREADS" python "${@:-examples/pytorch_digits.py}"
