#!/bin/bash
# Run fit.sbatch on a throwaway single-node Slurm, cancel a worker's job during the fit, stop the
# fit, resume it by the command in its status, and compare the result with a local fit. Needs root,
# Debian's slurm-wlm, munge and iproute2, and flair-dask with its slurm extra on PATH.
set -euo pipefail

here=$(dirname "$(realpath "$0")")

if [[ ${1-} != --inside ]]; then
    for program in munged slurmctld slurmd sbatch ip unshare flair-dask; do
        command -v "$program" >/dev/null || { echo "$program is not on PATH." >&2; exit 2; }
    done
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    # Slurm's daemons bind every interface, so they get a network that has only loopback. Every
    # process in the PID namespace ends with it, however this script ends.
    unshare --net --uts --pid --fork --mount-proc --kill-child bash "$0" --inside "$folder"
    exit
fi

cd "$2"
trap '[[ $? == 0 ]] || tail -n 30 ./*.log worker-logs/*' EXIT

await() {
    local deadline=$((SECONDS + 300))
    until "$@"; do
        ((SECONDS < deadline)) || { echo "Gave up waiting for: $*" >&2; exit 1; }
        sleep 0.1
    done
}

start_slurm() {
    hostname localhost
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo # the resolver counts 127.0.0.1 alone as no network
    chmod 755 .
    mkdir state spool
    mungekey --create --keyfile="$PWD/munge.key"
    munged --foreground --force --key-file="$PWD/munge.key" --socket="$PWD/munge.socket" \
        --pid-file="$PWD/munge.pid" --seed-file="$PWD/munge.seed" 2>munge.log &
    await test -S munge.socket

    export SLURM_CONF=$PWD/slurm.conf
    cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$PWD/munge.socket
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
    slurmctld -D 2>slurmctld.log &
    slurmd -D 2>slurmd.log &
    await node_is_idle
}

node_is_idle() { [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
job_is() { scontrol show job "$1" | grep -E "JobState=($2)" >/dev/null; }
both_workers_joined() { [[ $(cat worker-logs/* 2>/dev/null | grep -c "Registered to") == 2 ]]; }
log_says() {
    job_is "$job" "PENDING|RUNNING" || { echo "The fit ended too soon." >&2; exit 1; }
    grep -qs "$1" "flair-dask-$job.log"
}
status_holds() {
    python -c 'import sys, flair_dask; s = flair_dask.status("slurm.zarr"); print(s)
sys.exit(not eval(sys.argv[1]))' "$1"
}

start_slurm
cp "$here"/{fit.sbatch,with_workers.py} .
python - "$here/cluster.yaml" <<'PYTHON'
import pathlib, sys, yaml

settings = yaml.safe_load(pathlib.Path(sys.argv[1]).read_text())
settings["jobs"] = 2
settings["job"] |= {"cores": 1, "processes": 1, "memory": "2GB", "interface": "lo"}
pathlib.Path("cluster.yaml").write_text(yaml.safe_dump(settings))
PYTHON

flair-dask simulate --n 300 --p 8000 --k 3 --q 3 --out survey.zarr --quiet >/dev/null
fit=(fit survey.zarr --formula "~ x1 + x2" --k 3 --block-size 500 --tolerance 1e-9 --max-rounds 8)
job=$(sbatch --parsable fit.sbatch "${fit[@]}" --out slurm.zarr)
flair-dask watch slurm.zarr >watch.log &
watcher=$!

await both_workers_joined
await log_says "round 1:"
worker=$(squeue --noheader --states=RUNNING --name=dask-worker --format=%i | sed -n 1p)
scancel "$worker"
rounds=$(grep -c "  round" "flair-dask-$job.log")
echo "Cancelled worker job $worker after round $rounds."
await log_says "round $((rounds + 2)):"
job_is "$worker" "CANCELLED|COMPLETING"

scancel --batch --signal=STOP "$job" # or the fit might end while its status is read
status_holds 's.state == "running" and len(s.rounds) >= 2 and s.workers and s.dashboard'
scancel --batch --signal=TERM "$job" # what Slurm sends ahead of the time limit
scancel --batch --signal=CONT "$job"
await queue_is_empty
status_holds 's.state == "stopped" and s.stage == "Finding the mode"'
cat "flair-dask-$job.log"
grep -q "stopped. Run the same command again" "flair-dask-$job.log"

resume=$(python -c 'import flair_dask; print(flair_dask.status("slurm.zarr").command)')
job=$(cd / && bash -c "$resume" | grep -oP "^Submitted batch job \K\d+")
await queue_is_empty
status_holds 's.state == "finished" and len(s.rounds) == 8'
wait "$watcher"
tr '\n' ' ' <watch.log | grep -q ": running.*: stopped.*: running.*: finished.*FLAIR fit"
cat "flair-dask-$job.log"
job_is "$job" COMPLETED
grep -q "Resuming .* after round" "flair-dask-$job.log"
if grep -q Traceback flair-dask-*.log || compgen -G ".dask-jobqueue.*"; then
    echo "The job logged a traceback, or left its keys behind." >&2
    exit 1
fi

flair-dask "${fit[@]}" --out local.zarr --quiet >/dev/null
python - <<'PYTHON'
import xarray as xr

for group in (None, "posterior"):
    on_slurm, local = (xr.open_zarr(name, group=group) for name in ("slurm.zarr", "local.zarr"))
    assert on_slurm.beta.notnull().all()
    xr.testing.assert_equal(on_slurm, local)
PYTHON
echo "The fit on Slurm equals the local fit, and no job is left."
