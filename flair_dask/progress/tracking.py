"""`Progress`, through which long work reports how far it is, and the displays that show that."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import TextIO

from flair_dask.errors import explained
from flair_dask.printing import printable
from flair_dask.progress.activity import Activity, Rounds, WorkerLoad, duration
from flair_dask.progress.panel import ProgressView

LOG_INTERVAL = 30.0
PANEL_INTERVAL = 0.25


class Display:
    """Plain lines, for a batch log."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self._stage = ""
        self._shown = 0.0

    def say(self, message: str) -> None:
        print(printable(message, self.stream), file=self.stream, flush=True)

    def update(self, activity: Activity) -> None:
        if self._due(activity, LOG_INTERVAL):
            self.say(f"[{time.strftime('%H:%M:%S')}] {activity.stage} {activity.blocks()}".rstrip())

    def finish_round(self, number: int, objective: float, seconds: float) -> None:
        self.say(f"  round {number}: objective {objective:,.1f} ({duration(seconds)})")

    def show_dashboard(self, address: str) -> None:
        self.say(f"Dashboard: {address}")

    def close(self, activity: Activity, error: BaseException | None) -> None:
        pass

    def _due(self, activity: Activity, interval: float) -> bool:
        now = time.monotonic()
        if activity.stage == self._stage and now - self._shown < interval:
            return False
        self._stage, self._shown = activity.stage, now
        return True


class TerminalDisplay(Display):
    """A bar that is redrawn in place, below the lines."""

    def __init__(self, stream: TextIO) -> None:
        from rich import console, progress, table

        super().__init__(stream)
        cropped = table.Column(no_wrap=True, overflow="crop")  # Rich's ellipsis is not ASCII
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False, table_column=cropped),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[blocks]}", table_column=cropped),
            console=console.Console(file=stream),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("", blocks="")

    def say(self, message: str) -> None:
        text = printable(message, self.stream)
        self._bar.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def update(self, activity: Activity) -> None:
        self._bar.start()
        self._bar.update(
            self._task,
            description=printable(activity.stage, self.stream),
            completed=activity.done,
            total=activity.total or activity.done + 1,
            blocks=activity.blocks(),
        )

    def close(self, activity: Activity, error: BaseException | None) -> None:
        self._bar.stop()


class NotebookDisplay(Display):
    """A panel that is updated in place."""

    def __init__(self, stream: TextIO, title: str = "") -> None:
        super().__init__(stream)
        self._title, self._output = title, NotebookOutput()
        self._messages: list[str] = []
        self._activity = Activity()

    def say(self, message: str) -> None:
        self._messages.append(message)
        self.draw()

    def update(self, activity: Activity) -> None:
        self._activity = activity
        if self._due(activity, PANEL_INTERVAL):
            self.draw()

    def finish_round(self, number: int, objective: float, seconds: float) -> None:
        self.draw()

    def show_dashboard(self, address: str) -> None:
        """The panel has a place for it."""

    def close(self, activity: Activity, error: BaseException | None) -> None:
        self._activity = activity
        if error:
            self._messages.append(explained(error))
        if isinstance(error, KeyboardInterrupt):
            # IPython shows this in place of a long traceback through Dask.
            advice = ["Interrupted. Run the cell again to resume from what its out holds."]
            error._render_traceback_ = lambda: advice  # type: ignore[attr-defined]
        self.draw("stopped" if error else "finished")

    def draw(self, state: str = "running") -> None:
        self._output.show(ProgressView(self._title, state, self._activity, self._messages).html())


class NotebookOutput:
    """HTML that any thread can replace, in the cell that first showed it. It needs no extension."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._handle = DisplayHandle()
        self._shown = ""

    def show(self, html: str) -> None:
        if html != self._shown:
            draw = self._handle.update if self._shown else self._handle.display
            self._shown = html
            draw({"text/html": html}, raw=True)


def is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def can_redraw(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")


def choose_display(stream: TextIO) -> Display:
    if is_in_notebook():
        return NotebookDisplay(stream)
    return TerminalDisplay(stream) if can_redraw(stream) else Display(stream)


class Cancelled(KeyboardInterrupt):
    """Raised in the thread of work that was cancelled, which unwinds as it does for Ctrl-C."""


class Progress:
    """`show` is a display, or True to choose one for standard error, or False for silence."""

    def __init__(self, show: bool | Display = False) -> None:
        self.activity = Activity()
        self.cancellation = threading.Event()
        self._listener: Callable[[], None] | None = None
        self._display = (
            show if isinstance(show, Display) else choose_display(sys.stderr) if show else None
        )
        self._clock, self._clock_lock = time.monotonic(), threading.Lock()

    def __reduce__(self) -> tuple[type["Progress"], tuple[()]]:
        """A copy that travels with a task is silent."""
        return Progress, ()

    @classmethod
    @contextmanager
    def opened(cls, progress: "bool | Progress") -> Iterator["Progress"]:
        """The caller's object as it is, or a new one that is closed at the end."""
        if isinstance(progress, Progress):
            yield progress
        else:
            with cls(progress).closing() as report:
                yield report

    @contextmanager
    def closing(self) -> Iterator["Progress"]:
        try:
            yield self
        except BaseException as error:
            self.close(error)
            raise
        self.close()

    @contextmanager
    def watched_by(self, listener: Callable[[], None]) -> Iterator[None]:
        """Call `listener` at each change."""
        self._listener = listener
        try:
            yield
        finally:
            self._listener = None

    @property
    def is_watched(self) -> bool:
        return self._listener is not None

    def part(self) -> "Progress":
        """For work that has stages of its own, within the present stage of this."""
        return _NestedProgress(self)

    def say(self, message: str) -> None:
        """Print a line that stays on the screen."""
        if self._display:
            self._display.say(message)

    def expect(self, *stages: str) -> None:
        """List the stages that come next. Each also matches any name that begins with its words."""
        self.activity.to_come = [*dict.fromkeys([*stages, *self.activity.to_come])]

    def stage(self, name: str) -> None:
        self._tick()
        self.activity.enter(name)
        self.advance(0, 0)

    def begin_pass(self, task: str, blocks: int) -> None:
        """`task` is the pass's name on Dask's dashboard."""
        self.name_task(task)
        self.advance(0, blocks)

    def name_task(self, task: str) -> None:
        for stage in self.activity.stages[-1:]:
            if task not in stage.tasks:
                stage.tasks.append(task)

    def advance(self, done: int, total: int) -> None:
        """Blocks finished in the present pass; `total` is 0 while unknown."""
        self._tick()
        if done == 0:
            self.activity.pass_seconds = 0.0
        self.activity.done, self.activity.total = done, total
        self.refresh()

    def begin_rounds(self, rounds: Rounds) -> None:
        """`rounds` may hold some that an earlier run finished."""
        self.activity.rounds = rounds
        self.stage(rounds.stage)

    def finish_round(self, objective: float, seconds: float) -> None:
        rounds = self.activity.rounds
        rounds.seconds.append(seconds)
        rounds.objectives.append(objective)
        if self._display:
            self._display.finish_round(len(rounds.objectives), objective, seconds)
        self.refresh()

    def note_dashboard(self, address: str) -> None:
        self.activity.dashboard = address
        if self._display:
            self._display.show_dashboard(address)

    def note_workers(self, workers: WorkerLoad) -> None:
        self.activity.workers = workers

    def refresh(self) -> None:
        """Show the state as it is now. A loop that waits calls this, so that it can be stopped."""
        if self.cancellation.is_set():
            raise Cancelled
        self._tick()
        if self._display and self.activity.stage:
            self._display.update(self.activity)
        if self._listener:
            self._listener()

    def snapshot(self) -> Activity:
        """A copy of the activity, which another thread may read."""
        self._tick()
        return deepcopy(self.activity)

    def close(self, error: BaseException | None = None) -> None:
        if self._display:
            self._display.close(self.snapshot(), error)

    def _tick(self) -> None:
        with self._clock_lock:
            before, self._clock = self._clock, time.monotonic()
            self.activity.spend(self._clock - before)


class _NestedProgress(Progress):
    """Prints nothing. Its passes and rounds show as those of the outer work's present stage."""

    def __init__(self, whole: Progress) -> None:
        super().__init__()
        self._whole = whole
        self._listener = self._forward

    def name_task(self, task: str) -> None:
        self._whole.name_task(task)

    def note_workers(self, workers: WorkerLoad) -> None:
        self._whole.note_workers(workers)

    def _forward(self) -> None:
        self._whole.activity.rounds = self.activity.rounds
        self._whole.advance(self.activity.done, self.activity.total)
