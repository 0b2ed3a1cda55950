"""The code blocks of the README and the manual."""

import re
import shlex
import subprocess
from pathlib import Path

from flair_dask.cli import main

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def runnable(page):
    """Each block's language and code. `.ci/run` runs those that make a venv."""
    text = PAGES[page].read_text("utf-8")
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return [
        each for each in blocks if not each[1].startswith(("# Needs a cluster", "python3 -m venv"))
    ]


def run(page, **names):
    """Run a page's blocks in order, in the working folder, and return the names they define."""
    blocks = runnable(page)
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            if line.startswith("flair-dask "):
                assert main(shlex.split(line)[1:]) == 0, line
            else:
                subprocess.run(line, shell=True, check=True)
    return names
