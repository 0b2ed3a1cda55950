"""A worker dies in each kind of task. The kinds are learned from a run in which none dies."""

import shutil
import signal
import zlib
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from dask.utils import key_split
from distributed.utils import thread_state
from forked import send_every_task
from processes import assert_same_store, fit_with_dying_workers
from tripwire import Wire

import flair_dask as fd
from flair_dask.runtime.tasks import Runner
from flair_dask.stores.location import Location

pytestmark = pytest.mark.slow

# All tasks that wait on a worker are blamed for its death.
FORGIVING = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "100"}
COMMON = "--k-max 3 --max-rounds 3 --block-size 32"
PRIORS = {"independent": ("--formula", "~ x1"), "pooled": ("--formula", "~ x1 + (1 | site)")}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Common species, and so many singletons that there are twins within each genus."""
    folder, rng = tmp_path_factory.mktemp("survey"), np.random.default_rng(0)
    common = fd.simulate(60, 560, k=2, q=2, design="dense", progress=False)
    y = np.hstack([common.y.values, np.eye(60, dtype=np.int8)[:, rng.integers(0, 20, 560)]])
    species = [f"otu{j}" for j in range(y.shape[1])]
    genus = rng.integers(0, 6, len(species))
    taxonomy = {"family": [f"F{g // 2}" for g in genus], "genus": [f"G{g}" for g in genus]}
    covariates = common.covariates.assign(site=[f"s{i % 6}" for i in range(60)])
    return fd.ingest(
        pd.DataFrame(y * rng.integers(1, 99, y.shape), covariates.index, species),
        folder / "survey.zarr",
        covariates=covariates,
        taxonomy=pd.DataFrame(taxonomy, species),
        progress=False,
    ).path


class Watch:
    """The kinds of task that this process runs, and what they write."""

    def __init__(self, patch):
        self.kinds, self.writers, self.contents = set(), set(), defaultdict(set)
        compute, write = Runner.compute, Location.write_bytes

        def computing(runner, graph, keys, **placement):
            self.kinds |= set(map(key_split, graph.tasks))
            return compute(runner, graph, keys, **placement)

        def writing(file, *parts):
            if key := getattr(thread_state, "key", None):
                self.writers.add(key_split(key))
                self.contents[file.url].add(zlib.adler32(b"".join(parts)))
            write(file, *parts)

        patch.setattr(Runner, "compute", computing)
        patch.setattr(Location, "write_bytes", writing)


@pytest.fixture
def watched(here, monkeypatch):
    """Run a command with no deaths."""
    send_every_task(monkeypatch.setattr)
    monkeypatch.setenv("FLAIR_TEST_EVERY_TASK", "1")

    def run(*argv):
        with pytest.MonkeyPatch.context() as patch:
            seen = Watch(patch)
            here(*argv)
        # This is why a write that arrives late does no harm.
        assert not [file for file, contents in seen.contents.items() if len(contents) > 1]
        return seen

    return run


@pytest.fixture
def deadly(start, command, tmp_path):
    """Run a command, and kill a worker at the end of each kind and at its first write."""

    def run(argv, kinds, writers=()):
        patterns = [f"ends {kind}$" for kind in kinds] + [f"stores in {kind}$" for kind in writers]
        scheduler = start("scheduler", env=FORGIVING)
        process = command(*argv, "--scheduler", scheduler.address)
        fit_with_dying_workers(start, process, scheduler, patterns, tmp_path / "tripped")

    return run


@pytest.mark.parametrize(
    ("prior", "own"), [("independent", {"rho", "start-pilot"}), ("pooled", {"tree"})]
)
def test_in_a_fit(watched, deadly, survey, out, tmp_path, prior, own):
    argv = ("fit", survey, "--prior", prior, *PRIORS[prior], *COMMON.split(), "--draws", 30)
    seen = watched(*argv, "--out", tmp_path / "unbroken.zarr")
    assert {"twins-merge", "columns", "columns-sum", "draws", "labels", *own} <= seen.kinds
    assert {"twins-merge", "columns", "draws"} <= seen.writers
    deadly((*argv, "--out", out), seen.kinds, seen.writers)
    assert_same_store(out, tmp_path / "unbroken.zarr")


def test_in_adding_abundance(watched, deadly, survey, out, tmp_path):
    argv = ("fit", survey, *PRIORS["pooled"], *COMMON.split(), "--draws", 0)
    watched(*argv, "--out", out)
    unbroken = shutil.copytree(out, tmp_path / "unbroken.zarr")
    seen = watched(*argv, "--abundance", "--out", unbroken)
    assert {"abundance", "abundance-finish", "copy-reads", "tree"} <= seen.writers
    assert {"abundance-start", "abundance-levels"} <= seen.kinds
    assert "columns" not in seen.kinds
    deadly((*argv, "--abundance", "--out", out), seen.kinds, seen.writers)
    assert_same_store(out, unbroken)


@pytest.mark.parametrize("is_added", [False, True])
def test_a_killed_abundance_stage_resumes(here, command, survey, out, tmp_path, is_added):
    argv = ("fit", survey, *PRIORS["independent"], *COMMON.split(), "--draws", 0)
    here(*argv, "--abundance", "--out", tmp_path / "unbroken.zarr")
    if is_added:
        here(*argv, "--out", out)
    stop = [Wire("writes .*/abundance/.*/2/state.json")]
    command(*argv, "--abundance", "--out", out, wires=stop).ends(-signal.SIGKILL)
    if is_added:
        assert fd.open_fit(out).abundance is None
    assert "Resuming learning the abundances after round" in here(
        *argv, "--abundance", "--out", out
    )
    assert_same_store(out, tmp_path / "unbroken.zarr")


def test_in_a_resumed_fit(watched, deadly, command, survey, out, tmp_path):
    argv = ("fit", survey, *PRIORS["independent"], *COMMON.split(), "--draws", 0)
    command(*argv, "--out", out, wires=[Wire("writes .*/3/state.json")]).ends(-signal.SIGKILL)
    seen = watched(*argv, "--out", shutil.copytree(out, tmp_path / "unbroken.zarr"))
    assert "verify" in seen.kinds
    deadly((*argv, "--out", out), seen.kinds)
    assert_same_store(out, tmp_path / "unbroken.zarr")


def test_in_a_recalibration(watched, deadly, survey, out, tmp_path):
    argv = ("fit", survey, *PRIORS["pooled"], *COMMON.split(), "--max-rounds", 12, "--draws", 0)
    watched(*argv, "--calibration", "none", "--out", out)
    seen = watched(*argv, "--overwrite", "--out", shutil.copytree(out, tmp_path / "unbroken.zarr"))
    assert {"copy", "widen-write"} <= seen.writers
    deadly((*argv, "--overwrite", "--out", out), seen.kinds, seen.writers)
    assert_same_store(out, tmp_path / "unbroken.zarr")


def test_in_cross_validation(watched, deadly, survey, tmp_path):
    argv = ("cv", survey, *PRIORS["independent"], *COMMON.split(), "--k", 1, "--abundance", "--out")
    seen = watched(*argv, tmp_path / "unbroken.csv")
    assert {"score", "score-reads"} <= seen.kinds
    deadly((*argv, tmp_path / "scores.csv"), seen.kinds)
    assert (tmp_path / "scores.csv").read_text() == (tmp_path / "unbroken.csv").read_text()
