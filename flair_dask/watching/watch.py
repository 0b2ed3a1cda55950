"""Following jobs until they finish, in a notebook, a terminal or a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, TextIO

from flair_dask.errors import FlairError
from flair_dask.printing import printable
from flair_dask.progress.activity import Activity
from flair_dask.progress.displays import LOG_INTERVAL, NotebookOutput, can_redraw, is_in_notebook
from flair_dask.progress.view import ProgressView, framed
from flair_dask.stores.location import Location
from flair_dask.watching.status import Status, find_status, view_of

if TYPE_CHECKING:
    from flair_dask.results.fit import Fit
    from flair_dask.stores.survey import Survey

POLL_SECONDS = 1.0
NOT_BEGUN = "Nothing is there yet. If its job is queued, this shows it once it starts."
WITHDRAWN = "Its job has ended and left no store. The job's log says why."


@dataclass
class _Followed:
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
            if self.status and self.is_finished and (result := _opened(self.status)):
                self.summary = result._repr_html_() if self.as_html else result.summary()
        except (FlairError, OSError) as error:
            self.fault = str(error)
        self.has_begun |= self.status is not None

    def view(self) -> ProgressView:
        if self.status:
            view = view_of(self.status)
        else:
            note = WITHDRAWN if self.has_begun else NOT_BEGUN
            view = ProgressView(self.store.url, "waiting", Activity(), [note])
        return replace(view, notes=[self.fault], command="") if self.fault else view

    def html(self) -> str:
        view = self.view()
        return framed(view.title, view.state, "", self.summary) if self.summary else view.html()


def _opened(status: Status) -> "Fit | Survey | None":
    if status.kind == "fit":
        from flair_dask.results.fit import Fit
        from flair_dask.runtime.placement import Placement

        return Fit(Location(status.path), Placement())
    if status.kind == "survey":
        from flair_dask.stores.survey import Survey

        return Survey(Location(status.path))
    return None


def _followed(stores: Sequence[Location], as_html: bool = False) -> list[_Followed]:
    """Refuse now what waiting will not mend, such as missing credentials or a table's path."""
    if not stores:
        raise FlairError("Give the path of at least one store to watch.")
    for store in stores:
        if not find_status(store) and store.is_local and store.fs.isfile(store.url):
            raise FlairError(f"{store} is a file, not a store. Give the job's out.")
    return [_Followed(store, as_html) for store in dict.fromkeys(stores)]


def _follow(
    jobs: list[_Followed], show: Callable[[list[_Followed]], None], stop: threading.Event
) -> None:
    while True:
        for job in jobs:
            job.poll()
        show(jobs)
        if all(job.is_finished for job in jobs) or stop.wait(POLL_SECONDS):
            return


class Watch:
    """Follows some jobs in the background, until all have finished."""

    # Running a cell again replaces its panel, so nothing would show the earlier watch.
    _latest: ClassVar[dict[tuple[Location, ...], threading.Event]] = {}

    def __init__(self, stores: Sequence[Location]) -> None:
        jobs, self._stop = _followed(stores, is_in_notebook()), threading.Event()
        self._latest.get(tuple(stores), threading.Event()).set()
        self._latest[tuple(stores)] = self._stop
        show = _panel(jobs) if is_in_notebook() else _Log(sys.stdout)
        self._thread = threading.Thread(target=_follow, args=(jobs, show, self._stop), daemon=True)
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
    jobs = _followed(stores)
    with _screen(sys.stdout) as show:
        _follow(jobs, show, threading.Event())


def _panel(jobs: list[_Followed]) -> Callable[[list[_Followed]], None]:
    output = NotebookOutput()

    def show(jobs: list[_Followed]) -> None:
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

    def __call__(self, jobs: list[_Followed]) -> None:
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
def _screen(stream: TextIO) -> Iterator[Callable[[list[_Followed]], None]]:
    """In a terminal, the unfinished jobs are redrawn in place, below the finished ones."""
    if not can_redraw(stream):
        yield _Log(stream)
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(file=stream), auto_refresh=False) as live:
        finished = _Log(sys.stdout)  # Rich prints this stream's lines above the live ones

        def show(jobs: list[_Followed]) -> None:
            text = "\n".join(job.view().text() for job in jobs if not job.is_finished)
            live.update(Text(printable(text, stream)), refresh=True)
            finished([job for job in jobs if job.is_finished])

        yield show
