"""A job's `Status`, read from its store and its report, and a `Watch` that keeps showing it.

Nothing here writes or locks. The job's own side is `stores/job_report.py`.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Literal, TextIO

from flair_dask.errors import FlairError
from flair_dask.printing import printable
from flair_dask.progress.activity import Activity, Rounds, duration
from flair_dask.progress.panel import ProgressView, framed
from flair_dask.progress.tracking import LOG_INTERVAL, NotebookOutput, can_redraw, is_in_notebook
from flair_dask.stores import groups
from flair_dask.stores.job_report import CROSS_VALIDATION, SUFFIX, JobReport, read_report
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitOutcome, Header, TableFacts, parsed

if TYPE_CHECKING:
    import pandas as pd

    from flair_dask.results.fit import Fit
    from flair_dask.stores.survey import Survey

State = Literal["running", "stopped", "finished"]
# A running job's report is older than this only if something holds the job up.
LATE_SECONDS = 10.0
POLL_SECONDS = 1.0
NOT_BEGUN = "Nothing is there yet. If its job is queued, this shows it once it starts."
LEFT_NO_STORE = "Its job has ended and left no store. The job's log says why."


@dataclass(frozen=True, repr=False)
class Status:
    """A job at one moment. It prints as a few lines, and shows as a panel in Jupyter.

    Attributes
    ----------
    path
        The store's absolute path or URL.
    state
        "running", "stopped" or "finished".
    kind
        "survey", "fit", "draws", "prediction" or "cross-validation".
    command
        The shell command that resumes a stopped job. None if a notebook or a prompt started it.
    """

    path: str
    state: State
    kind: str
    command: str | None = None
    _activity: Activity = field(default_factory=Activity)
    _notes: tuple[str, ...] = ()
    _host: str = ""
    _size: str = ""

    @property
    def stage(self) -> str | None:
        """What the job is doing, or was doing when it stopped."""
        return None if self.state == "finished" else self._activity.stage or None

    @property
    def rounds(self) -> "pd.DataFrame":
        """By finished round: the `objective`, its relative `gain`, and the round's `seconds`."""
        import pandas as pd

        rounds = self._activity.rounds
        count = len(rounds.objectives)
        columns = {
            "objective": rounds.objectives,
            "gain": [float("nan"), *rounds.gains][:count],
            "seconds": rounds.seconds[:count],
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, count + 1, name="round"), dtype=float)

    @property
    def seconds(self) -> float | None:
        """The time used, with that of stopped runs. A finished fit keeps only its rounds' time."""
        return self._activity.seconds or None

    @property
    def workers(self) -> int:
        """How many workers a running job has."""
        workers = self._activity.workers
        return workers.count if workers and self.state == "running" else 0

    @property
    def dashboard(self) -> str | None:
        """The address of a running job's Dask dashboard, as the job's own machine sees it."""
        return (self.state == "running" and self._activity.dashboard) or None

    def __repr__(self) -> str:
        return printable(_view_of(self).text())

    def _repr_html_(self) -> str:
        return _view_of(self).html()


def _view_of(status: Status) -> ProgressView:
    title = f"{status.kind} {status.path}{status._size}"
    return ProgressView(
        title, status.state, status._activity, status._notes, status.command or "", status._host
    )


def find_status(store: Location) -> Status | None:
    """None if no job has begun there."""
    # The report first: a job removes it only after it has marked its store as finished.
    report, is_live = _settled_report(store)
    if report and is_live:
        return _running(store, report)
    pending = groups.read_header(groups.replacement(store))
    header = pending or groups.read_header(store)
    if header and header.complete and not pending and not (report and report.kind == "draws"):
        return _finished(store, header)
    if header:
        return _stopped(store, report, header.kind, bool(header.refused))
    if report and report.kind == CROSS_VALIDATION:
        if report.is_finished:
            return Status(store.url, "finished", report.kind, None, report.activity)
        return _stopped(store, report, report.kind)
    return _latest_cross_validation(store)


def read_status(store: Location) -> Status:
    if status := find_status(store):
        return status
    fault = "holds no flair-dask store or job" if store.exists() else "does not exist"
    raise FlairError(
        f"{store} {fault}. Check the path. If its job is still queued, 'flair-dask watch' "
        "(fd.watch) waits for it."
    )


def _settled_report(store: Location) -> tuple[JobReport | None, bool]:
    """The report, and whether it is live. Its job may end between the reading and the check."""
    report = read_report(store)
    while report and not report.is_live:
        if (again := read_report(store)) and again.time == report.time:
            return report, False
        report = again
    return report, report is not None


def _latest_cross_validation(scratch: Location) -> Status | None:
    """Each cross-validation has a folder with a random name inside the user's `scratch`."""
    folders = [
        scratch / name.removesuffix(SUFFIX)
        for name in scratch.children()
        if name.startswith(f"{CROSS_VALIDATION}-") and name.endswith(SUFFIX)
    ]
    began = {
        folder: report.time - report.activity.seconds
        for folder in folders
        if (report := read_report(folder))
    }
    return find_status(max(began, key=began.__getitem__)) if began else None


def _running(store: Location, report: JobReport) -> Status:
    age, host = time.time() - report.time, str(report.process.get("host", ""))
    notes = (f"Its last report was {duration(age)} ago.",) if age > LATE_SECONDS else ()
    activity = report.activity
    return Status(store.url, "running", report.kind, None, activity, notes, host, _size(store))


def _stopped(
    store: Location, report: JobReport | None, kind: str, is_refused: bool = False
) -> Status:
    if is_refused:
        note = (
            "It was refused, and its log says why. The store holds only the ingested table, which "
            "the next fit to this place will use if its input is the same."
        )
        return Status(store.url, "stopped", kind, _notes=(note,))
    if report is None:
        return Status(store.url, "stopped", kind, _notes=("Run its command again to resume it.",))
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(report.time))
    cause = report.error or "It was killed or suspended, or has lost its machine."
    aim = "start it again" if kind == CROSS_VALIDATION else "resume it"
    advice = f"To {aim}:" if report.command else f"To {aim}, make the same call again."
    notes = (f"Last heard from at {when}. {cause}", advice)
    command = report.command or None
    return Status(
        store.url, "stopped", report.kind, command, report.activity, notes, _size=_size(store)
    )


def _finished(store: Location, header: Header) -> Status:
    outcome = parsed(groups.read_attributes(store) or {}, FitOutcome)
    history = outcome.history if outcome else []
    rounds = Rounds(
        objectives=[each.objective for each in history], seconds=[each.seconds for each in history]
    )
    activity = Activity(rounds=rounds, seconds=sum(rounds.seconds))
    notes = ("The time is that of its rounds.",) if history else ()
    return Status(store.url, "finished", header.kind, None, activity, notes, _size=_size(store))


def _size(store: Location) -> str:
    attributes = groups.read_attributes(groups.replacement(store)) or groups.read_attributes(store)
    table = parsed(attributes or {}, TableFacts)
    return f" ({table.samples:,} samples × {table.species:,} species)" if table else ""


@dataclass
class _WatchedJob:
    """One path. `summary` is that of the finished fit or survey, as HTML or as text."""

    store: Location
    as_html: bool
    status: Status | None = None
    summary: str = ""
    has_begun: bool = False
    fault: str = ""

    @property
    def is_finished(self) -> bool:
        return bool(self.status and self.status.state == "finished" and not self.fault)

    def poll(self) -> None:
        """A store that cannot be read now may be back at the next poll, so that is only shown."""
        if self.is_finished:
            return
        try:
            self.status, self.fault = find_status(self.store), ""
            if self.status and self.is_finished and (result := _open_result(self.status)):
                self.summary = result._repr_html_() if self.as_html else result.summary()
        except (FlairError, OSError) as error:
            self.fault = str(error)
        self.has_begun |= self.status is not None

    def view(self) -> ProgressView:
        if self.status:
            view = _view_of(self.status)
        else:
            note = LEFT_NO_STORE if self.has_begun else NOT_BEGUN
            view = ProgressView(self.store.url, "waiting", Activity(), [note])
        return replace(view, notes=[self.fault], command="") if self.fault else view

    def html(self) -> str:
        view = self.view()
        return framed(view.title, view.state, "", self.summary) if self.summary else view.html()


def _open_result(status: Status) -> "Fit | Survey | None":
    if status.kind == "fit":
        from flair_dask.results.fit import Fit
        from flair_dask.runtime.placement import Placement

        return Fit(Location(status.path), Placement())
    if status.kind == "survey":
        from flair_dask.stores.survey import Survey

        return Survey(Location(status.path))
    return None


def _jobs_at(stores: Sequence[Location], as_html: bool = False) -> list[_WatchedJob]:
    """Refuse at once what waiting cannot fix, such as missing credentials or a table's path."""
    if not stores:
        raise FlairError("Give the path of at least one store to watch.")
    for store in stores:
        if not find_status(store) and store.is_local and store.fs.isfile(store.url):
            raise FlairError(f"{store} is a file, not a store. Give the job's out.")
    return [_WatchedJob(store, as_html) for store in dict.fromkeys(stores)]


def _poll_until_finished(
    jobs: list[_WatchedJob], show: Callable[[list[_WatchedJob]], None], stop: threading.Event
) -> None:
    while True:
        for job in jobs:
            job.poll()
        show(jobs)
        if all(job.is_finished for job in jobs) or stop.wait(POLL_SECONDS):
            return


class Watch:
    """Follows some jobs in the background, until all have finished."""

    # Running a cell again replaces its panel, so the earlier watch of the same stores is stopped.
    _latest: ClassVar[dict[tuple[Location, ...], threading.Event]] = {}

    def __init__(self, stores: Sequence[Location]) -> None:
        jobs, self._stop = _jobs_at(stores, is_in_notebook()), threading.Event()
        self._latest.get(tuple(stores), threading.Event()).set()
        self._latest[tuple(stores)] = self._stop
        show = _notebook_panel(jobs) if is_in_notebook() else _Log(sys.stdout)
        self._thread = threading.Thread(
            target=_poll_until_finished, args=(jobs, show, self._stop), daemon=True
        )
        self._thread.start()

    def wait(self, timeout: float | None = None) -> bool:
        """Block until the watch ends. Return False if `timeout` seconds pass first."""
        self._thread.join(timeout)
        return not self._thread.is_alive()

    def stop(self) -> None:
        """Stop watching. The jobs go on."""
        self._stop.set()
        self._thread.join()

    def _ipython_display_(self) -> None:
        """The panel is shown already."""


def watch_in_terminal(stores: Sequence[Location]) -> None:
    """Block until all have finished."""
    jobs = _jobs_at(stores)
    with _terminal_screen(sys.stdout) as show:
        _poll_until_finished(jobs, show, threading.Event())


def _notebook_panel(jobs: list[_WatchedJob]) -> Callable[[list[_WatchedJob]], None]:
    output = NotebookOutput()

    def show(jobs: list[_WatchedJob]) -> None:
        output.show("".join(job.html() for job in jobs))

    for job in jobs:
        job.poll()
    show(jobs)  # from the caller's thread, so that the panel belongs to the caller's cell
    return show


class _Log:
    """Prints a job at each new state, stage or round, and its summary at the end."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._shown: dict[Location, tuple[object, float]] = {}

    def __call__(self, jobs: list[_WatchedJob]) -> None:
        for job in jobs:
            view, now = job.view(), time.monotonic()
            activity = view.activity
            position = (view.state, activity.stage, len(activity.rounds.objectives), job.fault)
            before, shown = self._shown.get(job.store, (None, now))
            if position != before or (view.state == "running" and now - shown > LOG_INTERVAL):
                self._shown[job.store] = position, now
                self.print(view.text())
                if job.summary:
                    self.print(job.summary)

    def print(self, text: str) -> None:
        print(printable(text, self._stream), file=self._stream, flush=True)


@contextmanager
def _terminal_screen(stream: TextIO) -> Iterator[Callable[[list[_WatchedJob]], None]]:
    """In a terminal, the unfinished jobs are redrawn in place, below the finished ones."""
    if not can_redraw(stream):
        yield _Log(stream)
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(file=stream), auto_refresh=False) as live:
        finished = _Log(sys.stdout)  # Rich prints this stream's lines above the live ones

        def show(jobs: list[_WatchedJob]) -> None:
            text = "\n".join(job.view().text() for job in jobs if not job.is_finished)
            live.update(Text(printable(text, stream)), refresh=True)
            finished([job for job in jobs if job.is_finished])

        yield show
