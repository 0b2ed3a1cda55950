"""The cache of compiled kernels, tried on a small package with the real `jit` and `cache`."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from flair_dask.kernels import cache, jit

HELPER = "from toy.jit import inlined\n@inlined\ndef step(x):\n    return x + {}\n"
KERNEL = """
from toy.helper import step
from toy.jit import compiled
@compiled
def kernel(x):
    return step(x)
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    folder = tmp_path / "toy"
    folder.mkdir()
    for module in (cache, jit):
        source = Path(module.__file__)
        text = source.read_text("utf-8").replace("flair_dask.kernels.", "toy.")
        (folder / source.name).write_text(text, "utf-8")
    (folder / "main.py").write_text(KERNEL)
    (folder / "helper.py").write_text(HELPER.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield folder
    _forget()


def _forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]


def imported():
    """The kernel as a new process would have it."""
    _forget()
    return importlib.import_module("toy.main").kernel


def run():
    """The kernel's result at 0, and whether its code came from the disk."""
    kernel = imported()
    return kernel(0), bool(kernel.stats.cache_hits)


def entries(toy):
    return sorted(toy.glob("__pycache__/*/*"))


def test_a_change_in_a_helper_compiles_again_and_old_states_are_removed(toy):
    assert [run(), run()] == [(1, False), (1, True)]
    for number in range(2, cache.FOLDERS_KEPT + 3):
        (toy / "helper.py").write_text(HELPER.format(number))
        assert run() == (number, False)
    assert len(entries(toy)) == cache.FOLDERS_KEPT
    assert run() == (number, True)


def test_source_that_changes_under_a_running_process_is_not_cached(toy):
    importlib.import_module("toy.jit")
    (toy / "helper.py").write_text(HELPER.format(2))
    assert importlib.import_module("toy.main").kernel(0) == 2
    (toy / "helper.py").write_text(HELPER.format(1))
    assert run() == (1, False)


def test_a_damaged_entry_is_replaced(toy):
    run()
    (entry,) = entries(toy)
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [run(), run()] == [(1, False), (1, True)]


def test_a_folder_that_cannot_be_written_does_not_stop_a_kernel(toy):
    kernel = imported()
    shutil.rmtree(toy / "__pycache__")
    (toy / "__pycache__").touch()  # permissions would not stop root
    assert kernel(0) == 1


def in_new_process(toy, first="", **environment):
    code = f"{first}\nfrom toy.main import kernel as k; print(k(0), len(k.stats.cache_hits))"
    command, environment = [sys.executable, "-Bc", code], os.environ | environment
    environment.pop("NUMBA_CACHE_DIR", None)
    return subprocess.check_output(command, cwd=toy.parent, env=environment, text=True).split()


@pytest.mark.slow
def test_a_full_disk_does_not_stop_a_kernel(toy):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert in_new_process(toy, limit) == ["1", "0"]
    assert not entries(toy)


@pytest.mark.slow
def test_each_processor_has_its_own_code(toy):
    assert in_new_process(toy) == ["1", "0"]
    assert in_new_process(toy, NUMBA_CPU_NAME="generic") == ["1", "0"]
    assert in_new_process(toy) == ["1", "1"]


@pytest.mark.slow
def test_compiling_ahead_leaves_a_grouped_fit_none_of_the_slow_kernels(tmp_path):
    def compiled_after(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, *arguments], env=environment, check=True, timeout=300)
        return {file.name for file in tmp_path.glob("*/compiled-*/*")}

    ahead = compiled_after("-m", "flair_dask.kernels.ahead")
    fit = (
        "import flair_dask as fd; s = fd.simulate(40, 60, k=2, q=2); "
        "fd.fit(s, s.covariates.assign(site=[*'abcde'] * 8), '~ x1 + (1 | site)', k=2)"
    )
    later = compiled_after("-c", fit) - ahead
    slow = ("cholesky.", "links.expect", "group_products.", "rows._split", "status.", "prediction.")
    assert all(any(name.startswith(each) for name in ahead) for each in slow)
    assert not [name for name in later if name.startswith(slow)]
