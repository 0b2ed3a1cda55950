"""JupyterLab in Chromium, on loopback, as a user sits before it.

With FLAIR_TEST_PICTURES set to a folder, the panels are saved there in both themes.
"""

import json
import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nbformat
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from processes import PATIENCE, PYTHONPATH, assert_same_store, until
from tripwire import Wire

import flair_dask as fd

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")]
LONGER = ("--max-rounds", "8", "--tolerance", "1e-9")
SERVER = {
    "ServerApp": {"ip": "127.0.0.1", "port": 0, "allow_root": True},
    "LabApp": {
        "open_browser": False,
        "expose_app_in_browser": True,
        # These would ask other hosts.
        "news_url": None,
        "check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
        "extension_manager": "readonly",
    },
}
# Keeps the third round's tasks waiting while the file "hold" exists.
HOLD = """
import os, time
from distributed import WorkerPlugin

class Hold(WorkerPlugin):
    def setup(self, worker):
        from flair_dask.stores.location import Location
        write = Location.write_bytes

        def held(file, *parts):
            while "/independent/3/" in file.url and os.path.exists("hold"):
                time.sleep(0.05)
            write(file, *parts)

        Location.write_bytes = held

client.register_plugin(Hold());
"""
OWN_FIT = """
options = fd.Options(block_size=180, max_rounds=8, tolerance=1e-9)
fit = fd.fit({table!r}, {covariates!r}, k_max=3, draws=60, options=options, out="fit.zarr",
             client=client)
"""


class Notebook:
    def __init__(self, page):
        self.page = page

    def command(self, name, **arguments):
        self.page.evaluate("([n, a]) => { jupyterapp.commands.execute(n, a) }", [name, arguments])

    def run(self, number):
        """Run a cell as a user does, and return its output area."""
        cell = self.page.locator(".jp-Notebook .jp-CodeCell").nth(number)
        cell.locator(".cm-content").click()
        self.page.keyboard.press("Control+Enter")
        return cell.locator(".jp-OutputArea")

    def photograph(self, element, name):
        if folder := os.environ.get("FLAIR_TEST_PICTURES"):
            for theme in ("Dark", "Light"):
                self.command("apputils:change-theme", theme=f"JupyterLab {theme}")
                self.page.wait_for_selector(f"body[data-jp-theme-name$={theme}]", state="attached")
                self.page.wait_for_selector("#jupyterlab-splash", state="detached")
                element.screenshot(path=Path(folder, f"{name}-{theme.lower()}.png"))


@pytest.fixture
def notebook(tmp_path, tmp_path_factory):
    """Open a notebook of these cells, in `tmp_path`."""
    home, token = tmp_path_factory.mktemp("jupyter"), secrets.token_hex()
    (home / "jupyter_server_config.json").write_text(json.dumps(SERVER))
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = os.environ | dict.fromkeys(folders, str(home))
    server = psutil.Popen(
        [sys.executable, "-m", "jupyterlab"],
        cwd=tmp_path,
        env=environment | {"JUPYTER_TOKEN": token, "PYTHONPATH": PYTHONPATH},
        stdin=subprocess.DEVNULL,
    )

    def open_notebook(*cells):
        kernel = {"name": "python3", "display_name": "Python 3"}
        content = nbformat.v4.new_notebook(
            cells=[nbformat.v4.new_code_cell(cell.strip()) for cell in cells],
            metadata={"kernelspec": kernel},
        )
        nbformat.write(content, tmp_path / "test.ipynb")
        found = until(lambda: [f for f in home.glob("jpserver-*.json") if f.stat().st_size])
        address = json.loads(found[0].read_text())["url"]
        assert address.startswith("http://127.0.0.1:")
        page = browser.new_page(viewport={"width": 1400, "height": 1800}, device_scale_factor=1.5)
        page.set_default_timeout(1000 * PATIENCE)
        until(lambda: any(each.status == psutil.CONN_LISTEN for each in server.net_connections()))
        page.goto(f"{address}lab/tree/test.ipynb?token={token}")
        page.get_by_role("button", name=re.compile(r"Python 3.* Idle")).wait_for()
        return Notebook(page)

    try:
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
            yield open_notebook
    finally:
        started = [server, *server.children(recursive=True)]
        server.terminate()
        for process in psutil.wait_procs(started, 20)[1]:
            process.kill()


def shows(element, pattern):
    expect(element).to_contain_text(re.compile(pattern, re.DOTALL), timeout=1000 * PATIENCE)


def pause_before(round):
    return Wire(f"writes .*/independent/{round}/state.json", signal.SIGSTOP)


def test_a_notebook_watches_a_job_that_is_killed_and_resumed(
    notebook, command, table, fitting, unbroken, out
):
    lab = notebook("import flair_dask as fd\nfd.watch('fit.zarr', 'survey.zarr')", "6 * 7")
    output = lab.run(0)
    fit, survey = (output.locator(".flair-dask-panel").nth(number) for number in (0, 1))
    shows(fit, "^Waiting")
    shows(lab.run(1), "42")  # the notebook is free

    command("ingest", *table, "--out", "survey.zarr").ends()
    shows(survey, "^Finished.*60 samples × 360 species")
    argv = (*fitting, *LONGER, "--out", out.name)
    job = command(*argv, wires=[pause_before(3), pause_before(7)]).pauses()
    shows(fit, "^Running.*Finding the mode.*○Drawing from the posterior.*after round 2:")
    job.send(signal.SIGCONT)
    shows(fit, "^Running.*after round 6:.*cells/s.*Workers: 1")
    expect(fit.locator("circle")).to_have_count(5)
    assert f"Dashboard: {fit.locator('a').get_attribute('href')}\n" in job.output
    lab.photograph(fit, "running")

    job.pauses().kill()
    shows(fit, "^Stopped.*after round 6:.*killed.*flair-dask fit .* --out fit.zarr")
    lab.photograph(fit, "stopped")
    job = command(*argv, wires=[pause_before(8)]).pauses()
    shows(fit, "^Running.*after round 7:")
    job.send(signal.SIGCONT)
    assert "after round 6" in job.ends()
    shows(fit, f"^Finished.*FLAIR fit.*k = {fd.open_fit(out).k}")
    lab.photograph(output, "finished")
    expect(output.locator(".jp-OutputArea-child")).to_have_count(1)
    assert_same_store(out, unbroken(*LONGER))


def test_a_notebooks_own_fit_is_interrupted_cancelled_and_resumed(notebook, table, unbroken, out):
    example = nbformat.read(Path(__file__).parents[2] / "examples" / "cluster.ipynb", 4)
    (cluster,) = (cell.source for cell in example.cells if "= LocalCluster(" in cell.source)
    fitting = OWN_FIT.format(table=str(table[0]), covariates=str(table[2]))
    lab = notebook(
        "from distributed import Client, LocalCluster\nimport flair_dask as fd\n"
        f"small = True\n{cluster}\n{HOLD}\npids = client.run(os.getpid)\n'ready'",
        fitting,
        fitting.replace("fit = fd.fit", "job = fd.submit"),
        "job.cancel(), client.run(os.getpid) == pids",
    )
    (hold := out.with_name("hold")).touch()
    shows(lab.run(0), "ready")
    output = lab.run(1)
    shows(output, "^Running.*after round 2:.*Workers: 1")
    lab.command("notebook:interrupt-kernel")
    shows(output, "^Stopped.*Run the cell again to resume")
    assert "Traceback" not in lab.page.inner_text(".jp-Notebook")
    assert len(output.inner_text().splitlines()) < 60
    lab.photograph(output, "interrupted")
    assert fd.status(out).state == "stopped"

    submitted = lab.run(2)
    shows(submitted, "^Running.*Resuming the unfinished fit")
    shows(lab.run(3), r"\(True, True\)")
    shows(submitted, "^Stopped")

    hold.unlink()
    shows(lab.run(1), "^Finished.*after round 8:.*Resuming finding the mode after round 2")
    assert_same_store(out, unbroken(*LONGER))
