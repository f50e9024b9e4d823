#!/bin/bash
#SBATCH --job-name=gmmz
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Run `gmmz infer` as a job array, one shard a task, and then merge the shards:
#
#   job=$(sbatch --parsable --array=1-64 scripts/survey.slurm 64 blended.hdf5 survey.fits --blended)
#   sbatch --dependency=afterok:$job --cpus-per-task=1 scripts/survey.slurm 64 blended.hdf5
#
# A task that is requeued or submitted again continues from its last finished chunk, and one that had
# finished does nothing. gmmz takes its number of workers from --cpus-per-task.
set -euo pipefail

if [[ $# -lt 2 || ! $1 =~ ^[1-9][0-9]*$ || $2 != *.hdf5 ]]; then
    echo "Usage: survey.slurm SHARDS OUTPUT.hdf5 [ARGUMENTS OF gmmz infer, OR OF gmmz merge]" >&2
    exit 2
fi
count=$1
output=$2
shift 2
folder=${output%.hdf5}.shards

if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    mkdir -p -- "$folder"
    exec gmmz infer "$@" --shard "$SLURM_ARRAY_TASK_ID/$count" --resume \
        -o "$folder/$SLURM_ARRAY_TASK_ID-of-$count.hdf5"
fi
exec gmmz merge "$@" -o "$output" -- "$folder"/*-of-"$count".hdf5
