"""Run a flair-dask command on worker jobs: with_workers.py CLUSTER.yaml COMMAND [ARGUMENT ...]"""

import os
import shlex
import sys
from pathlib import Path

import dask
import yaml
from dask_jobqueue import SLURMCluster
from distributed import Security

from flair_dask.cli import main
from flair_dask.cli.parser import build_parser

LOOPBACK = "127.0.0.1:0"
PRE_EMPTIBLE = {
    # A task is blamed for each worker that dies under it, and pre-emption is not its fault.
    "distributed.scheduler.allowed-failures": 20,
    # Dask would cancel the job of a lost worker while Slurm is requeueing it.
    "distributed.deploy.lost-worker-timeout": "7d",
}


def run(configuration: Path, command: list[str]) -> int:
    build_parser().parse_args([*command, "--scheduler", "tls://"])  # a slip costs no queueing
    # What `flair-dask watch` offers once this job has stopped. Its scheduler will be gone by then.
    again = shlex.join(["sbatch", "fit.sbatch", *command])
    os.environ.setdefault("FLAIR_DASK_RESUME_COMMAND", again)
    settings = yaml.safe_load(configuration.read_text())
    job = settings["job"]
    job["worker_extra_args"] = ["--dashboard-address", LOOPBACK, *job.get("worker_extra_args", [])]
    job["scheduler_options"] = {"dashboard_address": LOOPBACK, **job.get("scheduler_options", {})}

    # Compute nodes are shared, and whoever can reach an open scheduler can run code as you.
    security = Security.temporary()
    client_keys = {
        "distributed.comm.tls.ca-file": security.tls_ca_file,
        "distributed.comm.tls.client.cert": security.tls_client_cert,
        "distributed.comm.tls.client.key": security.tls_client_key,
    }
    with (
        dask.config.set(PRE_EMPTIBLE | client_keys),
        SLURMCluster(security=security, shared_temp_directory=Path.cwd(), **job) as cluster,
    ):
        cluster.scale(jobs=settings["jobs"])
        return main([*command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    sys.exit(run(Path(sys.argv[1]), sys.argv[2:]))
