"""The code blocks of the README and the manual.

`python tests/snippets.py` runs the tutorial, and writes what it prints and draws into the manual.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from flair_dask.cli import main

ROOT = Path(__file__).resolve().parent.parent
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
# A block of Python, and the block of text after it that shows what it prints.
CODE_AND_OUTPUT = re.compile(
    r"^(```python\n((?:(?!```).*\n)*)```\n)(?:\n```text\n(?:(?!```).*\n)*```\n)?", re.MULTILINE
)


def runnable(page):
    """Each block's language and code. `.ci/run` runs those that make a venv."""
    text = PAGES[page].read_text("utf-8")
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return [
        (language, code)
        for language, code in blocks
        if language not in ("text", "bibtex")
        and not code.startswith(("# Needs a cluster", "python3 -m venv"))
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


def with_fresh_output(page):
    """Run a page's Python in the working folder. Return the page with its output, and its names."""
    names = {}

    def run_block(match):
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(match[2], names)
        printed = stream.getvalue().replace(str(Path.cwd()), "…")
        printed = re.sub(r" +$", "", printed, flags=re.MULTILINE)
        return match[1] + (f"\n```text\n{printed}```\n" if printed else "")

    return CODE_AND_OUTPUT.sub(run_block, PAGES[page].read_text("utf-8")), names


def pictures(page):
    """The names of the files in docs/images that a page shows."""
    return re.findall(r"\]\(images/(.+?)\)", PAGES[page].read_text("utf-8"))


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        PAGES[page].write_text(with_fresh_output(page)[0], "utf-8")
        for name in pictures(page):
            shutil.copy(name, ROOT / "docs" / "images")


if __name__ == "__main__":
    refresh("tutorial.md")
