import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import flair_dask as fd

SOURCE = Path(fd.__file__).parent
# Each layer may import those before it. "" is the loose modules at the top, such as the options.
LAYERS = (
    *("", "kernels", "values", "progress", "stores", "model", "runtime", "ingestion", "fitting"),
    *("analyses", "report", "results", "validation", "watching", "api", "cli"),
)
MODULES = {
    ".".join(file.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in SOURCE.rglob("*.py")
}
# The package's own lazy names, and the module that runs it, stand above everything.
del MODULES["flair_dask"], MODULES["flair_dask.__main__"]


def imports_of(source):
    """Every module that is named anywhere: in a function, or only for the type checker."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


IMPORTS = {name: set(imports_of(file.read_text("utf-8"))) for name, file in MODULES.items()}


def depth(module):
    part = module.split(".")[1]
    assert part in LAYERS or not (SOURCE / part).is_dir(), f"{part} has no place in the layers"
    return LAYERS.index(part) if part in LAYERS else 0


def test_lazy_imports_are_seen():
    source = "def f():\n    from flair_dask.analyses.core import stored\n"
    assert list(imports_of(source)) == ["flair_dask.analyses.core.stored"]


def test_imports_run_downwards():
    upwards = [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if name.startswith("flair_dask.") and depth(name) > depth(module)
    ]
    assert not upwards


def test_imports_have_no_cycle():
    graphlib.TopologicalSorter(IMPORTS).prepare()


@pytest.mark.parametrize(
    ("layer", "forbidden"),
    [
        ("kernels", ("dask", "distributed", "zarr", "pandas", "xarray")),
        ("runtime", ("flair_dask.kernels", "flair_dask.model", "flair_dask.ingestion")),
    ],
)
def test_a_layer_keeps_to_its_job(layer, forbidden):
    inside = [names for module, names in IMPORTS.items() if f".{layer}." in module]
    assert inside
    assert not [name for names in inside for name in names if name.startswith(forbidden)]


def test_no_module_reaches_into_another_object():
    reaches = [
        f"{module}:{node.lineno} {ast.unparse(node)}"
        for module, file in MODULES.items()
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr in ("_stored", "_opened", "_metadata", "_location")
        and ast.unparse(node.value) != "self"
    ]
    assert not reaches


def test_help_and_import_load_no_scientific_library():
    code = "import sys, flair_dask.cli as c; c.build_parser(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_every_public_name_resolves():
    assert all(getattr(fd, name) for name in fd.__all__)
