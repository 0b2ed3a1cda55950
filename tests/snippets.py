"""The code blocks of the README and the manual.

`python tests/snippets.py` runs the tutorial, and writes what it prints and draws into the manual.
"""

import contextlib
import io
import math
import re
import shlex
import shutil
import subprocess
import tempfile
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

from flair_dask.cli import main

ROOT = Path(__file__).resolve().parent.parent
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
# A block of Python, and the block of text after it that shows what it prints.
CODE_AND_OUTPUT = re.compile(
    r"^(```python\n((?:(?!```).*\n)*)```\n)(?:\n```text\n(?:(?!```).*\n)*```\n)?", re.MULTILINE
)
# Digits within a word, as in a species' id, are not a number.
NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?(?!\w)")
DURATION = re.compile(r"\([\d.]+ (?:s|min)\)")
VERDICT = re.compile(r"(?:yes|no evidence) \(p [=<] ([\d.]+)\)")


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


def differing_lines(shown, fresh):
    """The pairs of lines that differ by more than another processor or BLAS would explain."""
    pairs = zip_longest(shown.splitlines(), fresh.splitlines(), fillvalue="")
    return [pair for pair in pairs if not lines_agree(*pair)]


def lines_agree(shown, fresh):
    shown_words, shown_numbers = words_and_numbers(shown)
    fresh_words, fresh_numbers = words_and_numbers(fresh)
    return shown_words == fresh_words and all(map(numbers_agree, shown_numbers, fresh_numbers))


def words_and_numbers(line):
    """Leave out times, and reduce a verdict to its p-value, since one near 0.05 can change it."""
    line = DURATION.sub("(time)", line)
    line = VERDICT.sub(lambda verdict: f"p {float(verdict[1]):e}", line)
    return NUMBER.sub("<number>", line).split(), NUMBER.findall(line)


def numbers_agree(shown, fresh):
    """Counts and estimates may differ by 1%, or by one in their last digit.

    Numbers with an exponent are p-values. Their logarithms may differ by a quarter, up to a factor
    of ten. The community's test uses random signs, and its p-values have been seen to differ
    fourfold between OpenBLAS's kernels, while estimates differed only in their last digit.
    """
    old, new = (Decimal(text.replace(",", "")) for text in (shown, fresh))
    if "e" in shown and min(old, new) > 0:
        smaller, larger = sorted(map(math.log10, (old, new)))
        return larger - smaller <= min(abs(smaller) / 4, 1)
    last_digit = Decimal(10) ** old.as_tuple().exponent
    return abs(old - new) <= max(abs(old) / 100, last_digit)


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
