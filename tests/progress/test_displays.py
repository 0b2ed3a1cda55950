"""What a person sees while a fit runs: a log, a terminal, a notebook and the dashboard."""

import io
import os
import re
import sys
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from dask.utils import key_split
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st

import flair_dask as fd
from flair_dask.progress import tracking
from flair_dask.progress.activity import Rounds, WorkerLoad
from flair_dask.progress.panel import gain_chart
from flair_dask.progress.tracking import Progress

HOSTILE = "<script>alert(1)</script> [bold]x[/bold]"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, strftime=lambda _: "12:00:00")
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(tracking, "time", clock)
    return clock


def half_a_round(progress, clock):
    progress.say(HOSTILE)
    progress.begin_rounds(Rounds("Finding the mode", tolerance=1e-3, cells=3_000_000))
    progress.finish_round(-2000.0, 1.5)
    progress.finish_round(-1234.5, 1.5)
    progress.begin_pass("columns", 40)
    clock.now += 60
    progress.advance(10, 40)


def test_a_log_gets_plain_lines_and_few_of_them(clock, capsys):
    progress = Progress(True)
    half_a_round(progress, clock)
    progress.advance(11, 40)
    progress.close()
    assert capsys.readouterr() == (
        "",
        f"{HOSTILE}\n"
        "[12:00:00] Finding the mode\n"
        "  round 1: objective -2,000.0 (1.5 s)\n"
        "  round 2: objective -1,234.5 (1.5 s)\n"
        "[12:00:00] Finding the mode 10/40 blocks, about 3 min left\n",
    )


def test_a_terminal_gets_a_bar_and_its_cursor_back(clock, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    screen, device = pytest.importorskip("pty").openpty()
    with open(device, "w", encoding="utf-8") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        progress = Progress(True)
        half_a_round(progress, clock)
        progress.close()
        print("THE END", file=terminal, flush=True)
        shown = b""
        while b"THE END" not in shown:
            shown += os.read(screen, 2**16)
    os.close(screen)
    text = shown.decode()
    assert HOSTILE in text
    assert re.search("Finding the mode.*━.*10/40 blocks, about 3 min left", text)
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")


def test_a_dumb_terminal_gets_lines(clock, monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    half_a_round(Progress(True), clock)
    assert "[12:00:00] Finding the mode 10/40 blocks" in terminal.getvalue()


@pytest.fixture
def panels(monkeypatch):
    """What a notebook is sent: ("display" or "update", page)."""
    sent = []

    def recorder(kind):
        return lambda handle, data, raw: sent.append((kind, Page(data["text/html"])))

    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=None))
    for kind in ("display", "update"):
        monkeypatch.setattr(f"IPython.display.DisplayHandle.{kind}", recorder(kind))
    return sent


def test_a_notebook_gets_one_panel_that_is_updated(clock, panels, capsys):
    progress = Progress(True)
    progress.note_dashboard("http://127.0.0.1:8787/status")
    progress.note_workers(WorkerLoad(count=2, threads=4, memory=5 * 10**8, memory_limit=2 * 10**9))
    progress.expect("Choosing k", "Finding the mode", "Drawing from the posterior")
    progress.stage("Choosing k")
    clock.now += 12
    half_a_round(progress, clock)
    kinds, page = [kind for kind, _ in panels], panels[-1][1]
    assert kinds == ["display"] + ["update"] * (len(kinds) - 1)
    for fact in (
        "72.0 s used",
        "✓Choosing k12.0 s",
        "▶Finding the mode 10/40 blocks, about 3 min lefttasks: columns60.0 s",
        "○Drawing from the posterior",
        "gain 0.38, against a tolerance of 0.001",
        "2.0 million cells/s",
        "2, with 4 threads; the fullest uses 0.50 of 2.00 GB",
        "round 2: -1,234.5",
        HOSTILE,
    ):
        assert fact in page.text
    assert [link["href"] for link in page.all("a")] == ["http://127.0.0.1:8787/status"]
    assert not page.all("script")
    assert capsys.readouterr() == ("", "")


def test_the_chart_puts_each_gain_at_its_place_on_the_labelled_axes():
    gains, objectives = [1e-1, 1e-2, -1e-3, 1e-5], [-1e6]
    for gain in gains:
        objectives.append(objectives[-1] * (1 - gain))
    chart = ElementTree.fromstring(gain_chart(Rounds("", 1e-4, 0, objectives)))
    labels = {text.text: text.attrib for text in chart.iter("text")}
    assert {"Round", "Relative gain", "tolerance"} <= labels.keys()
    dots = [dot.attrib for dot in chart.iter("circle")]
    assert [dot["cx"] for dot in dots] == [labels[number]["x"] for number in "2345"]
    heights = [dot["cy"] for dot in dots] + [chart.find("line").get("y1")]
    for height, label in zip(heights, ("1e-1", "1e-2", "1e-3", "1e-5", "1e-4"), strict=True):
        assert float(height) == pytest.approx(float(labels[label]["y"]), abs=5)
    assert [dot["fill"] == "none" for dot in dots] == [gain < 0 for gain in gains]


@given(st.lists(st.floats(-1e12, 0), min_size=2, max_size=300), st.floats(1e-15, 1))
def test_any_rounds_stay_on_the_chart_and_never_move_the_bar_back(objectives, tolerance):
    objectives = [round(objective, 3) for objective in objectives]
    chart = ElementTree.fromstring(gain_chart(Rounds("", tolerance, 0, objectives)))
    for dot in chart.iter("circle"):
        assert 0 < float(dot.get("cx")) < float(chart.get("width"))
        assert 0 < float(dot.get("cy")) < float(chart.get("height"))
    near = [Rounds("", tolerance, 0, objectives[:end]).share_done for end in range(len(objectives))]
    assert [0, *near, 1] == sorted([0, *near, 1])


def test_an_expected_stage_stands_for_its_parts_and_a_resumed_run_skips_some():
    progress = Progress()
    progress.expect("Start", "Rounds", "Abundance", "Draws")
    for name in ("Starting workers", "Rounds", "Abundance: start", "Abundance rounds"):
        progress.stage(name)
    activity = progress.activity
    begun = [stage.name for stage in activity.stages]
    assert begun == ["Starting workers", "Start", "Rounds", "Abundance"]
    assert (activity.stage, activity.to_come) == ("Abundance rounds", ["Draws"])


def test_the_panel_says_how_the_work_ended(panels):
    with Progress.opened(True) as progress:
        progress.stage("Choosing k")
    assert "Finished" in panels[-1][1].text
    with pytest.raises(KeyboardInterrupt), Progress.opened(True):
        raise KeyboardInterrupt
    assert "Stopped" in panels[-1][1].text


def test_tasks_are_named_for_their_stage_and_results_have_html_views(client, fit, tmp_path):
    survey = fd.simulate(40, 60, k=1, q=2, out=tmp_path / "<b>survey.zarr", progress=False)
    with get_task_stream(client) as stream:
        result = fit(survey, k_max=2, draws=5, out=tmp_path / "<b>fit.zarr")
    names = {key_split(task["key"]) for task in stream.data}
    assert names >= {"start-svd", "choose-k", "columns", "rows", "rows-solve", "finish", "draws"}
    for view in (survey, result):
        page = Page(view._repr_html_())
        assert "40 samples × 60 species" in page.text
        assert view.path in page.text
