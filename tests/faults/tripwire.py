"""Send a signal at an exact point of a run, from inside whichever process reaches it first.

A wire is a pattern for one of these events: "writes PATH" (just before the file is renamed into
place), "uploads KEY" (just before the request), "removes PATH", "says LINE" (on standard error),
"runs TASK", "stores in TASK" (at its first write) or "ends TASK" (before the scheduler hears of
it). Each wire trips once, and an event trips at most one.
"""

import json
import os
import re
import signal
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

from dask.utils import key_split
from distributed import WorkerPlugin
from distributed.utils import thread_state

VARIABLE = "FLAIR_TEST_TRIPWIRES"
_armed = []


@dataclass(frozen=True)
class Wire:
    """`target` is "self", "leader" (the command's own process) or "group"."""

    pattern: str
    signal: int = signal.SIGKILL
    target: str = "leader"


def environment(wires, folder):
    """Variables that lay these wires. One that trips leaves its number in `folder`."""
    folder.mkdir(exist_ok=True)
    laid = {"wires": [asdict(wire) for wire in wires], "folder": str(folder)}
    return {VARIABLE: json.dumps(laid), "DASK_DISTRIBUTED__WORKER__PRELOAD": f"['{__name__}']"}


def arm():
    if _armed or VARIABLE not in os.environ:
        return
    laid = json.loads(os.environ[VARIABLE])
    _armed.extend(
        (Wire(**wire), Path(laid["folder"], str(i))) for i, wire in enumerate(laid["wires"])
    )
    sys.addaudithook(_watch_files)
    if any(wire.pattern.startswith("uploads") for wire, _ in _armed):
        _watch_uploads()
    sys.stderr = _WatchedStream(sys.stderr)


def dask_setup(worker):
    arm()
    worker.plugins[__name__] = _WatchTasks()


def _happens(event):
    for wire, mark in _armed:
        if re.search(wire.pattern, event):
            try:
                mark.touch(exist_ok=False)
            except FileExistsError:
                continue
            if wire.target == "self":  # a signal to the process would let this thread run on
                signal.raise_signal(wire.signal)
            else:
                os.kill({"leader": 1, "group": -1}[wire.target] * os.getsid(0), wire.signal)
            return


def _watch_files(event, arguments):
    if event == "os.rename":
        _happens(f"writes {arguments[1]}")
        if key := getattr(thread_state, "key", None):
            _happens(f"stores in {key_split(key)}")
    elif event in ("shutil.rmtree", "os.remove"):
        _happens(f"removes {arguments[0]}")


def _watch_uploads():
    from s3fs import S3FileSystem

    upload = S3FileSystem._pipe_file

    async def watched(self, path, *arguments, **keywords):
        _happens(f"uploads {path}")
        return await upload(self, path, *arguments, **keywords)

    S3FileSystem._pipe_file = watched


class _WatchedStream:
    def __init__(self, stream):
        self.stream = stream

    def write(self, text):
        written = self.stream.write(text)
        self.stream.flush()
        _happens(f"says {text}")
        return written

    def __getattr__(self, name):
        return getattr(self.stream, name)


class _WatchTasks(WorkerPlugin):
    def transition(self, key, start, finish, **details):
        if finish == "executing":
            _happens(f"runs {key_split(key)}")
        elif (start, finish) == ("executing", "memory"):
            _happens(f"ends {key_split(key)}")
