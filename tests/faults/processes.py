"""Real processes, and ways to look at what they leave behind."""

import json
import multiprocessing
import os
import re
import signal
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import tripwire

from flair_dask.stores.location import Location

KEY, SECRET = "dummy-key-id", "dummy-secret-key"
# Only a hang takes this long.
PATIENCE = 180
PYTHONPATH = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")]))


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


class Process:
    """A function of `forked.py`, in a session of its own."""

    def __init__(self, function, arguments, notes, cwd, wires=(), env=None):
        import forked

        notes.mkdir()
        self._log, self._marks, self._wires = notes / "log", notes / "tripped", wires
        self._log.touch()
        environment = os.environ | {"PYTHONPATH": PYTHONPATH, "TMPDIR": str(notes)}
        environment |= (tripwire.environment(wires, self._marks) if wires else {}) | (env or {})
        self._process = multiprocessing.get_context("forkserver").Process(
            target=forked.enter, args=(function, arguments, self._log, cwd, environment)
        )
        self._process.start()
        self.pid = self._process.pid

    @property
    def output(self):
        return self._log.read_text()

    @property
    def is_running(self):
        return self._process.is_alive()

    @property
    def tripped(self):
        return [wire for i, wire in enumerate(self._wires) if (self._marks / str(i)).exists()]

    @property
    def address(self):
        return self.says(r"Serving at (\S+) now")[1]

    def says(self, pattern):
        until(lambda: not self.is_running or re.search(pattern, self.output))
        found = re.search(pattern, self.output)
        assert found, self.output
        return found

    @property
    def is_paused(self):
        return psutil.Process(self.pid).status() == psutil.STATUS_STOPPED

    def pauses(self):
        """Wait for a wire to send SIGSTOP."""
        until(lambda: self.is_paused)
        return self

    def ends(self, status=0):
        """Wait, check that all wires tripped and nothing is left running, and give the output."""
        self._process.join(PATIENCE)
        assert self._process.exitcode == status, self.output
        assert self.tripped == list(self._wires), self.output
        until(lambda: not self.session())
        assert "Traceback" not in self.output, self.output
        return self.output

    def session(self):
        members = []
        for process in psutil.process_iter():
            with suppress(psutil.Error, ProcessLookupError):
                if os.getsid(process.pid) == self.pid and process.status() != psutil.STATUS_ZOMBIE:
                    members.append(process)
        return members

    def send(self, number):
        os.killpg(self.pid, number)

    def kill(self):
        if self.is_running or self.session():
            self._process.kill()
            with suppress(ProcessLookupError):
                self.send(signal.SIGKILL)
        self._process.join()


def fit_with_dying_workers(start, run, scheduler, patterns, marks):
    """Keep two workers going until `run` ends. One is killed at each pattern."""
    wires = [tripwire.Wire(pattern, signal.SIGKILL, "self") for pattern in patterns]
    shared, workers = tripwire.environment(wires, marks), []

    def keep_two_workers():
        if sum(worker.is_running for worker in workers) < 2:
            workers.append(start("worker", scheduler.address, env=shared))
        return not run.is_running

    for count in range(1, len(patterns) + 1):
        until(lambda count=count: keep_two_workers() or len(os.listdir(marks)) >= count)
    until(keep_two_workers)
    run.ends()
    assert sorted(patterns[int(name)] for name in os.listdir(marks)) == sorted(patterns)
    assert sum(not worker.is_running for worker in workers) == len(patterns)
    assert scheduler.is_running


def status_after(number):
    return -number if number == signal.SIGKILL else 128 + number


def s3_environment(endpoint, folder):
    """Variables with which no real account, host or metadata service can be reached."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(folder / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "none"),
        "BOTO_CONFIG": str(folder / "none"),
        "no_proxy": urlsplit(endpoint).hostname,
    }


def files(store):
    location = Location.of(store)
    fs, root = location.fs, location.fs._strip_protocol(location.url)
    return {path.removeprefix(root): fs.cat_file(path) for path in fs.find(root)}


def assert_same_store(store, reference):
    """The same files with the same bytes, but for the time that each round took."""
    ours, theirs = files(store), files(reference)
    for each in (ours, theirs):
        root = json.loads(re.sub(rb'"seconds": [^,]+', b'"seconds": 0', each["/zarr.json"]))
        # They are in the order in which their stages ran.
        each["/zarr.json"] = json.dumps(root | {"attributes": sorted(root["attributes"].items())})
    different = [name for name in sorted(ours | theirs) if ours.get(name) != theirs.get(name)]
    assert not different, different


def delete(path):
    path.unlink()


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
