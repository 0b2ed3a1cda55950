"""What a job is doing, read from its store and its report. Nothing here writes or locks."""

import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from flair_dask.errors import FlairError
from flair_dask.printing import printable
from flair_dask.progress.activity import Activity, Rounds, duration
from flair_dask.progress.view import ProgressView
from flair_dask.stores import groups
from flair_dask.stores.job_report import CROSS_VALIDATION, SUFFIX, JobReport, read_report
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitOutcome, Header, TableFacts, parsed

if TYPE_CHECKING:
    import pandas as pd

State = Literal["running", "stopped", "finished"]
# A running job's report is older than this only if something holds the job up.
LATE_SECONDS = 10.0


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
        return printable(view_of(self).text())

    def _repr_html_(self) -> str:
        return view_of(self).html()


def view_of(status: Status) -> ProgressView:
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
    """Each one works in a folder of its own, with a random name, inside the user's `scratch`."""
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
    notes = (f"Its last report was {duration(age)} ago.",) * (age > LATE_SECONDS)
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
    notes = ("The time is that of its rounds.",) * bool(history)
    return Status(store.url, "finished", header.kind, None, activity, notes, _size=_size(store))


def _size(store: Location) -> str:
    attributes = groups.read_attributes(groups.replacement(store)) or groups.read_attributes(store)
    table = parsed(attributes or {}, TableFacts)
    return f" ({table.samples:,} samples × {table.species:,} species)" if table else ""
