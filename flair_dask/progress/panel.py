"""Some work's state, drawn as a panel for a notebook or as lines for a terminal."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

from flair_dask.printing import counted, without_control_codes
from flair_dask.progress.activity import Activity, Rounds, WorkerLoad, duration

# Both stand out on white and on black.
BLUE, ORANGE = "#2f88d0", "#d9730d"
COLOURS = {"running": BLUE, "stopped": ORANGE, "finished": "#35964a", "waiting": "#888"}
MARKS = {"done": "✓", "running": "▶", "stopped": "■", "to come": "○"}
# The stages listed on each side of the present one. Cross-validation can have dozens.
NEAREST_STAGES = 8
FAINT = "opacity:.7"
SMALL = f"{FAINT};font-size:85%;line-height:1.2;margin-bottom:4px"
# The chart of gains, and its axes within it, in pixels.
WIDTH, HEIGHT = 340, 190
LEFT, RIGHT, TOP, BOTTOM = 66, 330, 12, 152
MOST_TICKS = 6
# A gain of zero has no place on a log scale, so gains are drawn down to this share of a tolerance.
GAIN_FLOOR = 0.01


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
        used = f"{duration(activity.seconds)} used" if activity.seconds else ""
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
            f"{command if self.command else ''}",
        )

    def text(self) -> str:
        activity, rounds = self.activity, self.activity.rounds
        done = [name for name, state, *_ in self._stages() if state == "done"]
        facts = {
            "stage": self.state != "finished" and f"{activity.stage} {self._blocks()}".strip(),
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
        return "\n".join(map(without_control_codes, lines))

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
        share = rounds.share_done if self.activity.stage == rounds.stage else 0.0
        filled = f'<div style="height:100%;width:{share:.0%};background:{colour}"></div>'
        for name, state, *_ in self._stages():
            background = {"done": colour, "to come": "#8883"}.get(state, f"{colour}66")
            segments += (
                f'<div title="{escape(name)}" style="flex:1;background:{background}">'
                f"{filled if state == self.state else ''}</div>"
            )
        return segments and (
            f'<div style="display:flex;gap:2px;height:7px;margin:6px 0 8px">{segments}</div>'
        )

    def _html_stages(self) -> Iterator[str]:
        stages, begun = list(self._stages()), len(self.activity.stages)
        first, end = max(begun - 1 - NEAREST_STAGES, 0), begun + NEAREST_STAGES
        if first:
            yield _stage_row(MARKS["done"], f"{first} earlier stages")
        for name, state, seconds, tasks in stages[first:end]:
            label, named = escape(name), escape(", ".join(tasks))
            if state == self.state:
                label = f"<b>{escape(self.activity.stage)}</b> {self._blocks()}"
            if named:
                label += f'<div style="{SMALL}">tasks: {named}</div>'
            time = duration(seconds) if seconds else ""
            yield _stage_row(MARKS[state], label, time, FAINT if state == "to come" else "")
        if later := stages[end:]:
            yield _stage_row(MARKS["to come"], f"{len(later)} more stages", style=FAINT)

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
        return _workers_text(workers) if workers and self.state == "running" else ""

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
    """A note of several lines, such as a survey's summary, keeps its columns aligned."""
    tag = "pre" if "\n" in text else "div"
    return f'<{tag} style="margin:0">{escape(text)}</{tag}>'


def _stage_row(mark: str, label: str, time: str = "", style: str = "") -> str:
    return (
        f'<div style="display:flex;gap:6px;{style}"><span style="width:1em">{mark}</span>'
        f'<div style="flex:1">{label}</div><span style="white-space:nowrap">{time}</span></div>'
    )


def _workers_text(workers: WorkerLoad) -> str:
    if not workers.count:
        return "none"
    threads = counted(workers.threads, "thread")
    limit = f" of {workers.memory_limit / 1e9:.2f}" if workers.memory_limit else ""
    fullest = "the fullest uses" if workers.count > 1 else "it uses"
    return f"{workers.count:,}, with {threads}; {fullest} {workers.memory / 1e9:.2f}{limit} GB"


def gain_chart(rounds: Rounds) -> str:
    """Each round's gain against the tolerance, as SVG. A hollow dot is a fall in the objective.

    It is written by hand since the panel is redrawn four times a second, by the thread that drives
    the fit. This takes 0.15 ms, and matplotlib 90 ms. Its axes also take the page's text colour.
    """
    gains = dict(enumerate(rounds.gains, 2))
    if not (gains and rounds.tolerance):
        return ""
    limit = math.log10(rounds.tolerance)
    sizes = {
        i: math.log10(max(abs(gain), GAIN_FLOOR * rounds.tolerance)) for i, gain in gains.items()
    }
    low = math.floor(min(limit - 0.3, *sizes.values()))
    high = math.ceil(max(limit + 0.3, *sizes.values()))
    last = max(max(gains) + 1, MOST_TICKS)

    def x(number: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * (number - 1) / (last - 1), 1)

    def y(size: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * (size - low) / (high - low), 1)

    parts = [f'<path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="currentColor"/>']
    for power in range(low, high + 1, math.ceil((high - low) / MOST_TICKS)):
        parts.append(f'<path d="M{LEFT - 4} {y(power)}H{RIGHT}" stroke="#8884"/>')
        parts.append(_svg_text(LEFT - 7, y(power) + 4, f"1e{power}" if power else "1", "end"))
    step = _tick_step(last)
    for number in range(step, last + 1, step):
        parts.append(f'<path d="M{x(number)} {BOTTOM}v4" stroke="currentColor"/>')
        parts.append(_svg_text(x(number), BOTTOM + 16, str(number)))
    line = " ".join(f"{x(number)},{y(size)}" for number, size in sizes.items())
    parts += [
        _svg_text((LEFT + RIGHT) / 2, HEIGHT - 5, "Round"),
        f'<g transform="rotate(-90)">{_svg_text(-(TOP + BOTTOM) / 2, 16, "Relative gain")}</g>',
        f'<line x1="{LEFT}" x2="{RIGHT}" y1="{y(limit)}" y2="{y(limit)}" stroke="{ORANGE}" '
        'stroke-dasharray="5 3"/>',
        f'<g fill="{ORANGE}">{_svg_text(LEFT + 5, y(limit) + 13, "tolerance", "start")}</g>',
        f'<polyline points="{line}" fill="none" stroke="{BLUE}"/>',
    ]
    parts += [
        f'<circle cx="{x(number)}" cy="{y(sizes[number])}" r="3" stroke="{BLUE}" '
        f'fill="{BLUE if gain >= 0 else "none"}">'
        f"<title>Round {number}: {gain:+.2g}</title></circle>"
        for number, gain in gains.items()
    ]
    return (
        f'<svg width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" '
        'aria-label="Relative gain by round" font-size="11" fill="currentColor">'
        f"{''.join(parts)}</svg>"
    )


def _tick_step(last: int) -> int:
    steps = (digit * 10**power for power in range(10) for digit in (1, 2, 5))
    return next(step for step in steps if last <= MOST_TICKS * step)


def _svg_text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>'
