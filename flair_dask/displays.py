"""The three ways in which progress is shown."""

import html
import os
import sys
import time
from dataclasses import dataclass, field
from typing import TextIO

from flair_dask.printing import printable

LOG_INTERVAL = 30.0
PANEL_INTERVAL = 0.25


@dataclass
class Activity:
    stage: str = ""
    done: int = 0
    total: int = 0
    began: float = 0.0
    objectives: list[float] = field(default_factory=list)

    def blocks(self) -> str:
        """Blocks done and the time left in this pass, as far as they are known."""
        if not self.total:
            return f"{self.done:,} blocks" if self.done else ""
        text = f"{self.done:,}/{self.total:,} blocks"
        if 0 < self.done < self.total:
            left = (time.monotonic() - self.began) * (self.total - self.done) / self.done
            text += f", about {duration(left)} left"
        return text


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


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

    def close(self, activity: Activity, outcome: str) -> None:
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

    def close(self, activity: Activity, outcome: str) -> None:
        self._bar.stop()


class NotebookDisplay(Display):
    """An HTML panel that is updated in place. It needs no widget extension."""

    def __init__(self, stream: TextIO) -> None:
        from IPython.display import DisplayHandle

        super().__init__(stream)
        self._handle = DisplayHandle()
        self._draw = self._handle.display
        self._messages: list[str] = []
        self._activity = Activity()

    def say(self, message: str) -> None:
        self._messages.append(message)
        self._redraw()

    def update(self, activity: Activity) -> None:
        self._activity = activity
        if self._due(activity, PANEL_INTERVAL):
            self._redraw()

    def finish_round(self, number: int, objective: float, seconds: float) -> None:
        self._redraw()

    def close(self, activity: Activity, outcome: str) -> None:
        self._activity = Activity(outcome, objectives=activity.objectives)
        self._redraw()

    def _redraw(self) -> None:
        self._draw({"text/html": panel_html(self._activity, self._messages)}, raw=True)
        self._draw = self._handle.update


def panel_html(activity: Activity, messages: list[str]) -> str:
    bar = f'<progress value="{activity.done}" max="{activity.total}"></progress>' * bool(
        activity.total
    )
    lines = "".join(f"<div>{_with_link(message)}</div>" for message in messages)
    return (
        '<div style="border:1px solid #8886;border-radius:6px;padding:8px 12px;max-width:46em">'
        f"<div><b>{html.escape(activity.stage)}</b> {bar} {activity.blocks()}</div>"
        f"{_objective_chart(activity.objectives)}"
        f'<div style="opacity:.75;white-space:pre-wrap">{lines}</div></div>'
    )


def _with_link(message: str) -> str:
    label, _, address = html.escape(message).partition(" ")
    if label == "Dashboard:" and address.startswith(("http://", "https://", "/")):
        return f'{label} <a href="{address}" target="_blank">{address}</a>'
    return html.escape(message)


def _objective_chart(objectives: list[float]) -> str:
    if not objectives:
        return ""
    low, span = min(objectives), (max(objectives) - min(objectives)) or 1.0
    gap = 290 / max(len(objectives) - 1, 1)
    points = [(5 + i * gap, 55 - 50 * (value - low) / span) for i, value in enumerate(objectives)]
    line = " ".join(f"{x:.0f},{y:.0f}" for x, y in points)
    dots = "".join(
        f'<circle cx="{x:.0f}" cy="{y:.0f}" r="3"><title>{value:,.1f}</title></circle>'
        for (x, y), value in zip(points, objectives, strict=True)
    )
    return (
        f"<div>Objective after round {len(objectives)}: {objectives[-1]:,.1f}</div>"
        f'<svg width="300" height="60" fill="#2a7ab0">'
        f'<polyline points="{line}" fill="none" stroke="#2a7ab0"/>{dots}</svg>'
    )


def choose_display(stream: TextIO) -> Display:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return NotebookDisplay(stream)
    can_redraw = stream.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")
    return TerminalDisplay(stream) if can_redraw else Display(stream)
