# The one file to edit.

# How many worker jobs to submit. The fit starts when the first one runs.
jobs: 8

# One worker job. Any argument of dask_jobqueue.SLURMCluster may go here.
job:
  queue: null          # the partition; null is the cluster's default
  account: null
  cores: 8
  processes: 8         # one a core
  memory: 16GB         # of the whole job
  walltime: "12:00:00" # no shorter than the time limit of fit.sbatch
  interface: ib0       # the network between compute nodes: `ip -brief address` on one lists them
  job_extra_directives: ["--requeue"]
  log_directory: worker-logs
