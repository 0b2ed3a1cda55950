"""The panel: a bounded number of the most informative species, and dask-ml's SVD of it."""

from dataclasses import dataclass

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.kernels.published.start import filled
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, spans

CENSUS_SPECIES = 2**18


@dataclass(frozen=True)
class Panel:
    """`y` is (sample, species). `balance` is each species' presences or absences, if fewer."""

    y: np.ndarray
    balance: np.ndarray
    sample_means: np.ndarray


def commonest(job: Job, size: int) -> np.ndarray:
    """The positions and the presences of that many species, the commonest first."""
    return _leaders(job, None, size)


def _leaders(job: Job, observed: StoredArray | None, size: int) -> np.ndarray:
    return job.runner.reduce_light(
        "start-census",
        _census,
        (survey_schema.PRESENCES.open(job.survey.location), observed, size),
        spans(job.plan.p, CENSUS_SPECIES),
        lambda first, second: _most_balanced(np.hstack([first, second]), size),
    )


def gather_panel(job: Job) -> Panel:
    leaders = _leaders(job, survey_schema.OBSERVED.open(job.survey.location), job.plan.panel)
    index, balance = leaders[:, np.argsort(leaders[0])]
    if job.plan.n * job.plan.p <= survey_schema.LIGHT_CELLS:
        y = _read_columns(job.problem.y, index)
    else:
        parts = np.split(index, np.flatnonzero(np.diff(index // job.plan.runs[0][-1].stop)) + 1)
        y = np.hstack(job.runner.map("start-panel", _read_columns, job.problem.y, parts))
    observed = np.maximum(survey_schema.SAMPLE_OBSERVED.read(job.survey.location), 1)
    return Panel(y, balance, survey_schema.SAMPLE_PRESENCES.read(job.survey.location) / observed)


def _census(tallies: tuple[StoredArray, StoredArray | None, int], span: slice) -> np.ndarray:
    balance = tallies[0][span]
    if observed := tallies[1]:
        balance = np.minimum(balance, observed[span] - balance)
    return _most_balanced(np.vstack([np.arange(span.start, span.stop), balance]), tallies[2])


def _most_balanced(index_and_balance: np.ndarray, size: int) -> np.ndarray:
    index, balance = index_and_balance
    return index_and_balance[:, np.lexsort((index, -balance))[:size]]


def _read_columns(y: StoredArray, index: np.ndarray) -> np.ndarray:
    return y.take(index, axis=1)


def left_vectors(job: Job, panel: Panel, width: int) -> np.ndarray:
    """Orthonormal columns, the panel's leading left singular vectors first."""
    # Always the same worker where possible: importing dask-ml takes seconds and 200 MB.
    first = sorted(job.runner.client.nthreads())[:1]
    request = (min(width, job.plan.n), job.settings.seed)
    return job.runner.call_on(first, "start-svd", _randomized_svd, panel, request)


def _randomized_svd(panel: Panel, request: tuple[int, int]) -> np.ndarray:
    import dask.array
    from dask.local import get_sync
    from dask_ml.decomposition import TruncatedSVD

    width, seed = request
    n, species = panel.y.shape
    rng = np.random.default_rng([seed, 0])
    # Transposed, the components are the left vectors. Its power iterations overflow float32.
    values = dask.delayed(lambda: filled(panel.y, panel.sample_means).T.astype(np.float64))()
    matrix = dask.array.from_delayed(values, (species, n), np.float64)
    rank = min(width, n - 1, species)
    svd = TruncatedSVD(
        rank, "randomized", n_iter=2, random_state=int(rng.integers(2**31)), compute=False
    )
    svd.fit(matrix)
    vectors = svd.components_.compute(scheduler=get_sync).T
    return np.linalg.qr(np.hstack([vectors, rng.standard_normal((n, width - rank))]))[0]
