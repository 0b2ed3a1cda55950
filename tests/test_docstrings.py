"""Every public callable documents its parameters and its result, and has an example that runs."""

import contextlib
import dataclasses
import doctest
import inspect
import re
import runpy

import pytest
import snippets

import flair_dask as fd
from flair_dask.read_options import ReadOptions
from flair_dask.report.plots import Plots
from flair_dask.results.abundance import Abundance

PUBLIC = {name: getattr(fd, name) for name in fd.__all__ if name != "__version__"}
PUBLIC |= {"Plots": Plots, "Abundance": Abundance}
PUBLIC |= {
    f"{kind.__name__}.{name}": member
    for kind in (fd.Fit, fd.Survey, Plots, Abundance)
    for name, member in inspect.getmembers(kind)
    if name[0] != "_" and inspect.isfunction(member)
}
# Users get the other classes from a function, and never call them.
CALLED = [name for name, each in PUBLIC.items() if inspect.isfunction(each) or each is fd.Options]


def sections(name):
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(PUBLIC[name]), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """The headings of a section that have an indented description."""
    return re.findall(r"^(\S.*)\n {4}\S", section, re.MULTILINE)


def example(name, names):
    return doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)


@pytest.mark.parametrize("name", CALLED)
def test_each_parameter_is_described(name):
    headings = entries(sections(name).get("Parameters", ""))
    described = [each.lstrip("*") for heading in headings for each in heading.split(", ")]
    assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters.keys() - {"self"})


def test_each_function_says_what_it_returns():
    functions = [name for name, each in PUBLIC.items() if inspect.isfunction(each)]
    assert [name for name in functions if not entries(sections(name).get("Returns", ""))] == []


def test_each_has_an_example():
    assert [name for name in PUBLIC if ">>> " not in sections(name).get("Examples", "")] == []


def test_the_reference_lists_every_read_option():
    pytest.importorskip("mkdocs")
    hooks = runpy.run_path(str(snippets.ROOT / "docs" / "hooks.py"))
    page = hooks["on_page_markdown"](snippets.PAGES["api.md"].read_text("utf-8"))
    listed = re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)
    assert listed == [each.name for each in dataclasses.fields(ReadOptions)]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The folder that the reference's first block ran in, and the names that it defined."""
    folder = tmp_path_factory.mktemp("reference")
    with contextlib.chdir(folder):
        return folder, snippets.run("api.md")


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, reference, monkeypatch):
    folder, names = reference
    monkeypatch.chdir(folder)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    report = []
    result = runner.run(example(name, dict(names)), out=report.append)
    assert result.attempted
    assert not result.failed, "".join(report)
