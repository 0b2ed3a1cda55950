"""A job's report on itself: a small file beside its store, which other processes read.

Like the lock it lies beside the store, so that it lasts while the store is emptied or replaced.
"""

import os
import re
import shlex
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from flair_dask.errors import ClusterError, DamageError, FlairError, StoreError, explained
from flair_dask.progress.activity import Activity
from flair_dask.progress.tracking import Progress
from flair_dask.stores.location import Location
from flair_dask.stores.lock import is_running, this_process
from flair_dask.stores.metadata import as_attributes, parsed

SUFFIX = ".flair-status"
REPORT_SECONDS = 2.0
# A job that has not reported for this long has stopped.
SILENT_SECONDS = 45.0
# A batch script sets this to the command that submits it again.
RESUME_VARIABLE = "FLAIR_DASK_RESUME_COMMAND"
CROSS_VALIDATION = "cross-validation"
HIDDEN = "..."

# The words of the `flair-dask` command that is running, if one is.
command_line: ContextVar[Sequence[str]] = ContextVar("command_line", default=())


@dataclass(frozen=True, kw_only=True)
class JobReport:
    """`kind` is a kind of store, "draws" or "cross-validation". `error` is why the job stopped."""

    kind: str
    process: dict[str, Any]
    command: str
    time: float
    activity: Activity
    error: str = ""
    is_finished: bool = False

    @property
    def is_live(self) -> bool:
        is_recent = time.time() - self.time < SILENT_SECONDS
        has_ended = self.is_finished or bool(self.error)
        return is_recent and not has_ended and is_running(self.process) is not False


def read_report(store: Location) -> JobReport | None:
    with suppress(DamageError):  # writes are not synced, so a crash may leave part of the file
        return parsed(store.beside(SUFFIX).read_json(), JobReport)
    return None


@contextmanager
def reporting(store: Location, kind: str, progress: Progress) -> Iterator["Reporter"]:
    """Report the job until the block ends. Work that is part of a reported job adds no report.

    A job that stops leaves its report, and one that is refused restores the earlier one. A finished
    job removes it, except for cross-validation, which has no store to show that it finished.
    """
    reporter = Reporter(store, kind, progress)
    if progress.is_watched:
        yield reporter
        return
    with suppress(OSError, FlairError):
        reporter.earlier = read_report(store)
    try:
        with reporter.writing_regularly(), progress.watched_by(reporter.note_change):
            yield reporter
    except BaseException as error:
        is_fault = isinstance(error, StoreError | ClusterError)
        is_refusal = isinstance(error, FlairError) and not is_fault
        reporter.put(reporter.earlier if is_refusal else reporter.now(error=explained(error)))
        raise
    reporter.put(reporter.now(is_finished=True) if kind == CROSS_VALIDATION else None)


class Reporter:
    """Writes the report at each stage and round, and from a thread in between."""

    def __init__(self, store: Location, kind: str, progress: Progress) -> None:
        self.earlier: JobReport | None = None
        self._file, self._progress = store.beside(SUFFIX), progress
        self._report = JobReport(
            kind=kind, process=this_process(), command=_command(), time=0, activity=Activity()
        )
        self._position = ("", 0)
        self._writing = threading.Lock()

    def resume(self) -> None:
        """Count the time that the stopped run had used."""
        if self.earlier and self.earlier.kind == self._report.kind:
            self._progress.activity.seconds += self.earlier.activity.seconds

    def now(self, **ending: Any) -> JobReport:
        return replace(self._report, time=time.time(), activity=self._progress.snapshot(), **ending)

    def put(self, report: JobReport | None) -> None:
        """A report that cannot be written is no reason to stop the job."""
        with suppress(OSError, FlairError):
            if report:
                self._file.write_json(as_attributes(report))
            else:
                self._file.remove()

    def note_change(self) -> None:
        activity = self._progress.activity
        if (position := (activity.stage, len(activity.rounds.objectives))) != self._position:
            self._position = position
            self._write_now()

    @contextmanager
    def writing_regularly(self) -> Iterator[None]:
        ended = threading.Event()

        def keep_writing() -> None:
            while not ended.wait(REPORT_SECONDS):
                self._write_now()

        heartbeat = threading.Thread(target=keep_writing, daemon=True)
        try:
            heartbeat.start()
            self._write_now()
            yield
        finally:
            ended.set()
            if heartbeat.is_alive():
                heartbeat.join()

    def _write_now(self) -> None:
        with self._writing:
            self.put(self.now())


def _command() -> str:
    """The shell's command that runs this job again. A notebook or a prompt has none."""
    if not (command := os.environ.get(RESUME_VARIABLE)):
        words = command_line.get()
        if not words and hasattr(sys.modules["__main__"], "__file__"):
            words = [sys.executable, *sys.orig_argv[1:]]
        command = shlex.join(without_secrets(words))
    with suppress(OSError):  # the folder may have been removed
        command = command and f"cd {shlex.quote(os.getcwd())} && {command}"
    return command


def without_secrets(words: Sequence[str]) -> Iterator[str]:
    """Hide what looks like a credential: a script's own arguments may hold one."""
    secret = r"(?!--tls-)-[\w-]*(key|secret|token|passw|credential)[\w-]*"
    for before, word in zip(["", *words], words, strict=False):
        name, equals, _ = word.partition("=")
        is_named = re.fullmatch(secret, name if equals else before, re.IGNORECASE)
        if is_named or re.search(r"://.*[@?]|PRIVATE KEY", word):
            word = f"{name}={HIDDEN}" if equals and re.fullmatch(r"-[\w-]+", name) else HIDDEN
        yield word
