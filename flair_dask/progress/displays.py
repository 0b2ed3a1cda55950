"""The three ways in which progress is shown."""

import os
import sys
import time
from typing import TextIO

from flair_dask.errors import explained
from flair_dask.printing import printable
from flair_dask.progress.activity import Activity, duration
from flair_dask.progress.view import ProgressView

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
