"""Running the command as a user would, and watching every process that it starts."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

import flair_dask as fd

POLL_SECONDS = 0.1
LIMITED = ("--workers", 2, "--memory-limit", "1GB")


@dataclass
class Usage:
    seconds: float = 0.0
    total: int = 0
    client: int = 0
    workers: dict[int, int] = field(default_factory=dict)
    output: str = ""

    @property
    def worker(self) -> int:
        return max(self.workers.values(), default=0)

    def __str__(self) -> str:
        text = f"{self.seconds:.1f} s, {self.total / 1e9:.2f} GB in all"
        if self.workers:
            text += f" (client {self.client / 1e6:.0f} MB, "
            text += f"{len(self.workers)} workers up to {self.worker / 1e6:.0f} MB)"
        return text


def command(*arguments: object) -> Usage:
    """Wall time and peak resident memory of `flair-dask`. A restart shows as one more worker."""
    usage, began = Usage(), time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        line = [sys.executable, "-m", "flair_dask", *map(str, arguments)]
        process = psutil.Popen(line, stdout=log, stderr=log)
        while not _ended(process):
            with suppress(psutil.Error, OSError):
                _sample(process, usage)
        usage.seconds = time.perf_counter() - began
        log.seek(0)
        usage.output = log.read()
    if process.returncode:
        raise subprocess.SubprocessError(f"{line} failed:\n{usage.output}")
    return usage


@dataclass(frozen=True)
class Fits:
    """One for each seed. The time is their median, and the memory their largest."""

    each: list[Usage]
    rounds: list[int]

    @property
    def seconds(self) -> float:
        return statistics.median(usage.seconds for usage in self.each)

    @property
    def client(self) -> int:
        return max(usage.client for usage in self.each)

    @property
    def worker(self) -> int:
        return max(usage.worker for usage in self.each)

    @property
    def had_no_restart(self) -> bool:
        return all(len(usage.workers) == 2 for usage in self.each)

    def __str__(self) -> str:
        times = ", ".join(
            f"{usage.seconds:.0f} s in {rounds} rounds"
            for usage, rounds in zip(self.each, self.rounds, strict=True)
        )
        memory = f"client {self.client / 1e6:.0f} MB, workers up to {self.worker / 1e6:.0f} MB"
        return f"{self.seconds:.0f} s ({times}); {memory}"


def fit_limited(make: Callable[..., fd.Survey], seeds: range, *flags: object) -> Fits:
    """Fits on two workers of 1 GB, which must converge. `make` takes a `seed` and an `out`."""
    fits = Fits([], [])
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            survey, out = make(seed=seed, out=Path(scratch) / "survey"), Path(scratch) / "fit"
            usage = command("fit", survey.path, *flags, "--seed", seed, "--out", out, *LIMITED)
            if not (fit := fd.open_fit(out)).converged:
                raise subprocess.SubprocessError(f"The fit did not converge:\n{usage.output}")
            fits.each.append(usage)
            fits.rounds.append(len(fit.history))
    return fits


def _ended(process: psutil.Popen) -> bool:
    with suppress(psutil.TimeoutExpired):
        process.wait(POLL_SECONDS)
        return True
    return False


def _sample(client: psutil.Process, usage: Usage) -> None:
    children = client.children(recursive=True)
    usage.total = max(usage.total, sum(each.memory_info().rss for each in [client, *children]))
    usage.client = max(usage.client, _peak(client))
    for child in children:
        if "spawn_main" in " ".join(child.cmdline()):
            usage.workers[child.pid] = max(usage.workers.get(child.pid, 0), _peak(child))


def _peak(process: psutil.Process) -> int:
    """Linux keeps the true peak, which sampling could miss."""
    status = Path(f"/proc/{process.pid}/status")
    if status.exists() and (found := status.read_text().partition("VmHWM:")[2]):
        return 1024 * int(found.split()[0])
    return process.memory_info().rss
