#!/bin/bash
# Submit from this folder, with flair-dask's environment active:
#   sbatch fit.sbatch fit survey.zarr --formula "~ ph + site" --out fit.zarr
# Flags given to sbatch, such as --time or --account, override the lines below.

#SBATCH --job-name=flair-dask
#SBATCH --output=flair-dask-%j.log
#SBATCH --open-mode=append
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --requeue

# exec, so that Slurm's signal reaches the fit, which then cancels its worker jobs.
exec python with_workers.py cluster.yaml "$@"
