"""What a person sees while a fit runs: a log, a terminal, a notebook and the dashboard."""

import io
import os
import re
import sys
from html.parser import HTMLParser
from types import SimpleNamespace

import pytest
from dask.utils import key_split
from distributed import get_task_stream

import flair_dask as fd
from flair_dask import displays
from flair_dask.progress import Progress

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
    monkeypatch.setattr(displays, "time", clock)
    monkeypatch.setattr("flair_dask.progress.time", clock)
    return clock


def half_a_round(progress, clock):
    progress.say(HOSTILE)
    progress.stage("Finding the mode")
    progress.finish_round(-2000.0, 1.5)
    progress.finish_round(-1234.5, 1.5)
    progress.advance(0, 40)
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
    progress.say("Dashboard: http://127.0.0.1:8787/status")
    half_a_round(progress, clock)
    kinds, page = [kind for kind, _ in panels], panels[-1][1]
    assert kinds == ["display"] + ["update"] * (len(kinds) - 1)
    for fact in (
        "Finding the mode",
        "10/40 blocks, about 3 min left",
        "round 2: -1,234.5",
        HOSTILE,
    ):
        assert fact in page.text
    assert page.all("progress") == [{"value": "10", "max": "40"}]
    assert [link["href"] for link in page.all("a")] == ["http://127.0.0.1:8787/status"]
    first, second = (float(dot["cy"]) for dot in page.all("circle"))
    assert second < first  # a higher objective is drawn higher
    assert not page.all("script")
    assert capsys.readouterr() == ("", "")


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
