"""Some work's progress as a panel for a notebook, or as lines for a terminal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

from flair_dask.progress.activity import Activity, WorkerLoad, duration
from flair_dask.progress.gain_chart import BLUE, ORANGE, gain_chart

COLOURS = {"running": BLUE, "stopped": ORANGE, "finished": "#35964a", "waiting": "#888"}
MARKS = {"done": "✓", "running": "▶", "stopped": "■", "to come": "○"}
# Cross-validation can have dozens. So many are listed on each side of the present one.
NEAREST_STAGES = 8
FAINT = "opacity:.7"
SMALL = f"{FAINT};font-size:85%;line-height:1.2;margin-bottom:4px"


@dataclass(frozen=True)
class ProgressView:
    """`state` is a key of `COLOURS`. The `command` resumes the work, which runs on `host`."""

    title: str
    state: str
    activity: Activity
    notes: Sequence[str] = ()
    command: str = ""
    host: str = ""

    def html(self) -> str:
        activity = self.activity
        used = f"{duration(activity.seconds)} used" * bool(activity.seconds)
        facts = "".join(f"<div>{fact}</div>" for fact in self._html_facts())
        notes = "".join(map(_note, self.notes))
        command = f'<pre style="margin:4px 0;user-select:all">{escape(self.command)}</pre>'
        return framed(
            self.title,
            self.state,
            used,
            f"{self._bar()}"
            '<div style="display:flex;flex-wrap:wrap;gap:4px 24px;align-items:flex-start">'
            f'<div style="flex:1 1 22em">{"".join(self._html_stages())}</div>'
            f"{gain_chart(activity.rounds)}</div>"
            f'<div style="margin-top:4px">{facts}</div>'
            f'<div style="white-space:pre-wrap;margin-top:4px">{notes}</div>'
            f"{command * bool(self.command)}",
        )

    def text(self) -> str:
        activity, rounds = self.activity, self.activity.rounds
        done = [name for name, state, *_ in self._stages() if state == "done"]
        facts = {
            "stage": f"{activity.stage} {self._blocks()}".strip() * (self.state != "finished"),
            "done": ", ".join(done),
            "to come": ", ".join(activity.to_come),
            "rounds": rounds.objectives
            and f"{len(rounds.objectives)} finished, objective {rounds.objectives[-1]:,.1f}",
            "gain": self._gain(),
            "rate": self._rate(),
            "time": activity.seconds and duration(activity.seconds),
            "workers": self._workers(),
            "dashboard": self._dashboard() and f"{activity.dashboard}{self._on_host()}",
        }
        lines = [f"{self.title}: {self.state}"]
        lines += [f"  {name:<10}{value}" for name, value in facts.items() if value]
        lines += [*self.notes, *([f"  {self.command}"] if self.command else [])]
        # The text may come from a file, and must not carry escape codes to the terminal.
        return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)

    def _stages(self) -> Iterator[tuple[str, str, float, list[str]]]:
        """Each stage's name, its key in `MARKS`, its seconds and its tasks."""
        for stage in self.activity.stages:
            is_present = stage is self.activity.stages[-1] and self.state != "finished"
            yield stage.name, self.state if is_present else "done", stage.seconds, stage.tasks
        if self.state != "finished":
            yield from ((name, "to come", 0.0, []) for name in self.activity.to_come)

    def _bar(self) -> str:
        """A segment for each stage. That of the rounds fills as their gain nears the tolerance."""
        rounds, colour, segments = self.activity.rounds, COLOURS[self.state], ""
        share = rounds.nearness if self.activity.stage == rounds.stage else 0.0
        filled = f'<div style="height:100%;width:{share:.0%};background:{colour}"></div>'
        for name, state, *_ in self._stages():
            background = {"done": colour, "to come": "#8883"}.get(state, f"{colour}66")
            segments += (
                f'<div title="{escape(name)}" style="flex:1;background:{background}">'
                f"{filled * (state == self.state)}</div>"
            )
        return segments and (
            f'<div style="display:flex;gap:2px;height:7px;margin:6px 0 8px">{segments}</div>'
        )

    def _html_stages(self) -> Iterator[str]:
        stages, begun = list(self._stages()), len(self.activity.stages)
        first, end = max(begun - 1 - NEAREST_STAGES, 0), begun + NEAREST_STAGES
        if first:
            yield _row(MARKS["done"], f"{first} earlier stages")
        for name, state, seconds, tasks in stages[first:end]:
            label, named = escape(name), escape(", ".join(tasks))
            if state == self.state:
                label = f"<b>{escape(self.activity.stage)}</b> {self._blocks()}"
            if named:
                label += f'<div style="{SMALL}">tasks: {named}</div>'
            time = duration(seconds) if seconds else ""
            yield _row(MARKS[state], label, time, FAINT * (state == "to come"))
        if later := stages[end:]:
            yield _row(MARKS["to come"], f"{len(later)} more stages", style=FAINT)

    def _html_facts(self) -> Iterator[str]:
        if objectives := self.activity.rounds.objectives:
            objective = f"Objective after round {len(objectives)}: {objectives[-1]:,.1f}"
            gain = self._gain() and f"gain {self._gain()}"
            yield " · ".join(filter(None, (objective, gain, self._rate())))
        if workers := self._workers():
            yield f"Workers: {workers}"
        if address := escape(self._dashboard()):
            if address.startswith(("http://", "https://", "/")):
                address = f'<a href="{address}" target="_blank" rel="noopener">{address}</a>'
            yield f"Dashboard: {address}{escape(self._on_host())}"

    def _blocks(self) -> str:
        return self.activity.blocks() if self.state == "running" else ""

    def _gain(self) -> str:
        rounds = self.activity.rounds
        if not (rounds.gains and rounds.tolerance):
            return ""
        return f"{rounds.gains[-1]:.2g}, against a tolerance of {rounds.tolerance:.2g}"

    def _rate(self) -> str:
        if not (rate := self.activity.rounds.cells_per_second):
            return ""
        return f"{rate / 1e6:,.1f} million cells/s" if rate >= 1e6 else f"{rate:,.0f} cells/s"

    def _workers(self) -> str:
        workers = self.activity.workers
        return _described(workers) if workers and self.state == "running" else ""

    def _dashboard(self) -> str:
        return self.activity.dashboard if self.state == "running" else ""

    def _on_host(self) -> str:
        return f" (as seen from {self.host})" if self.host else ""


def framed(title: str, state: str, aside: str, body: str) -> str:
    """The panel's border and heading, around `body`, which is HTML already."""
    return (
        f'<div class="flair-dask-panel" data-state="{state}" style="border:1px solid #8886;'
        'border-radius:6px;padding:8px 12px;margin:4px 0;max-width:56em;line-height:1.5">'
        '<div style="display:flex;gap:10px">'
        f'<b style="color:{COLOURS[state]}">{state.capitalize()}</b>'
        f'<span style="flex:1;overflow-wrap:anywhere">{escape(title)}</span>'
        f"<span>{escape(aside)}</span></div>{body}</div>"
    )


def _note(text: str) -> str:
    """One of several lines, such as a survey's summary, has aligned columns."""
    tag = "pre" if "\n" in text else "div"
    return f'<{tag} style="margin:0">{escape(text)}</{tag}>'


def _row(mark: str, label: str, time: str = "", style: str = "") -> str:
    return (
        f'<div style="display:flex;gap:6px;{style}"><span style="width:1em">{mark}</span>'
        f'<div style="flex:1">{label}</div><span style="white-space:nowrap">{time}</span></div>'
    )


def _described(workers: WorkerLoad) -> str:
    if not workers.count:
        return "none"
    threads = f"{workers.threads:,} thread{'s' * (workers.threads != 1)}"
    limit = f" of {workers.memory_limit / 1e9:.2f}" * bool(workers.memory_limit)
    fullest = "the fullest uses" if workers.count > 1 else "it uses"
    return f"{workers.count:,}, with {threads}; {fullest} {workers.memory / 1e9:.2f}{limit} GB"
