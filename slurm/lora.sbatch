#!/bin/bash
# The LoRA example, one language per task. Submit it again to go on from its last checkpoint.
# Where compute nodes have no internet, run it for a step on the login node first, to fetch the model.
#   sbatch --nodes=4 --cpus-per-task=16 slurm/lora.sbatch --steps 1000 --books FOLDER
#SBATCH --job-name=proxskip-lora
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
exec bash slurm/pytorch.sbatch examples/lora_languages.py "$@"
