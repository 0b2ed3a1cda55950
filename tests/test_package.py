import ast
import doctest
import subprocess
import sys
from pathlib import Path

import pytest

import flair_dask as fd
from flair_dask import api

SOURCE = Path(fd.__file__).parent
ABOVE = {
    "kernels": ("stores", "readers", "pipeline", "results", "cli"),
    "stores": ("readers", "pipeline", "results", "cli"),
    "readers": ("pipeline", "results", "cli"),
    "pipeline": ("results", "cli"),
    "results": ("cli",),
}


def imports_of(layer):
    for file in (SOURCE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize("layer", ABOVE)
def test_imports_run_one_way(layer):
    forbidden = tuple(f"flair_dask.{other}" for other in ABOVE[layer])
    if layer == "kernels":
        forbidden += ("dask", "distributed", "zarr", "pandas", "xarray")
    assert not [name for name in imports_of(layer) if name.startswith(forbidden)]


def test_help_and_import_load_no_scientific_library():
    code = "import sys, flair_dask.cli as c; c.build_parser(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_every_public_name_resolves():
    assert all(getattr(fd, name) for name in fd.__all__)


def test_docstring_example():
    assert doctest.testmod(api) == (0, 3)
