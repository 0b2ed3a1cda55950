"""The public functions. Each imports what it needs, so that reading a table or a fit is quick."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

from flair_dask.options import CalibrationName, LinkName, Options, PriorName, check_whole
from flair_dask.progress.tracking import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.stores.location import Location, PathLike

if TYPE_CHECKING:
    from distributed import Client

    from flair_dask.ingestion.aliases import CovariatesLike, TableLike, TaxonomyLike
    from flair_dask.results.fit import Fit
    from flair_dask.stores.survey import Survey
    from flair_dask.watching.status import Status, Watch
    from flair_dask.watching.submitted import SubmittedFit


def ingest(
    table: TableLike,
    out: PathLike | Location,
    covariates: CovariatesLike | None = None,
    taxonomy: TaxonomyLike | None = None,
    *,
    overwrite: bool = False,
    client: Client | str | None = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | Progress = True,
    **read_options: Any,
) -> Survey:
    """Read a table of counts into a survey store, a block of species at a time.

    Parameters
    ----------
    table
        A path or URL, a survey, or a samples × species NumPy, SciPy sparse, pandas, xarray or
        Dask array. A count above zero is a presence, and NaN is unobserved.
    out
        Where to write the store. A finished store of the same input is reused, and an
        unfinished one is resumed.
    covariates
        A path, a frame or an array. Rows are matched by id where both sides have sample ids,
        and otherwise by position.
    taxonomy
        A path, a (species, rank) frame or a series of lineages. Replaces the table's own.
    overwrite
        Replace a survey store at `out`, once the new one is whole.
    client
        A Dask client or a scheduler's address. Its workers read a large Zarr or Dask array,
        Parquet file or plain text file. By default a very large one gets a local cluster.
    workers, memory_limit
        The number of local worker processes, and each one's limit, such as "2GB".
    progress
        Report on standard error.
    **read_options
        Options such as `species_in`, `ignore` and `min_count`. The reference has a table of them,
        and `flair-dask ingest --help` a list.

    Returns
    -------
    Survey
        The presences, with their ids, covariates and taxonomy.

    Examples
    --------
    >>> counts = pd.DataFrame({"otu_1": [12, 0, 3], "otu_2": [1, 7, 0]}, index=["a", "b", "c"])
    >>> ponds = fd.ingest(counts, "ponds.zarr", min_count=2)
    >>> ponds.y.values.tolist()
    [[1, 0], [0, 1], [1, 0]]
    """
    from flair_dask.ingestion.ingest import ingest_into
    from flair_dask.ingestion.sources import Sources

    options, location = ReadOptions.from_keywords(read_options), Location.of(out)
    sources = Sources.of(table, covariates, taxonomy, options)
    with Progress.opened(progress) as report:
        return ingest_into(location, sources, overwrite, report, client, workers, memory_limit)


def fit(
    table: TableLike,
    covariates: CovariatesLike | None = None,
    formula: str | None = None,
    *,
    out: PathLike | None = None,
    client: Client | str | None = None,
    k: int | None = None,
    k_max: int = 20,
    link: LinkName = "logit",
    prior: PriorName | None = None,
    find_groups: bool = True,
    taxonomy: TaxonomyLike | Literal[False] | None = None,
    tree: PathLike | None = None,
    traits: CovariatesLike | None = None,
    trait_formula: str | None = None,
    abundance: bool = False,
    calibration: CalibrationName = "entrywise",
    draws: int = 100,
    min_presences: int = 0,
    seed: int = 0,
    options: Options | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool = True,
    **read_options: Any,
) -> Fit:
    """Fit FLAIR to a samples × species table.

    Parameters
    ----------
    table
        A survey, a path or URL, or a samples × species NumPy, SciPy sparse, pandas, xarray or
        Dask array. A count above zero is a presence, and NaN is unobserved.
    covariates
        A path, a frame or an array; by default the survey's own. Samples are matched by id where
        both sides have ids.
    formula
        Such as ``"~ ph + (1 | site)"``. By default every covariate enters.
    out
        The fit store to write; by default a temporary one that lasts until Python exits. With
        the same input and options, a finished store is reused and an unfinished one resumed.
    client
        A Dask client or a scheduler's address. By default a local cluster is started.
        The fit's analyses also run on a `Client`, for as long as its workers can serve them.
    k, k_max
        The number of factors, or the most to consider if `k` is left open. It must be below the
        number of species, and below that of samples less the design's columns less 1.
    link
        "logit" or "probit".
    prior
        "independent", as published, or "pooled", which is learned from the community. By default
        the published one if its assumptions hold, and otherwise the pooled one.
    find_groups
        Add a term such as ``(1 | site)`` that the formula needs and lacks. With False, or with
        ``prior="independent"``, the formula is fitted as written.
    taxonomy
        A path or a frame, by default the survey's own. False stops the pooled prior from using it.
    tree
        The path of a phylogeny, in Newick, NEXUS or `.qza`. The prior then has no taxonomy.
    traits, trait_formula
        A path or a frame with a row for each species, and a formula of its columns: by default all.
    abundance
        Also model the log reads where each species is present: see `Fit.abundance`. The presence
        results do not change, and a finished fit at `out` gains the part and keeps the rest.
    calibration
        "entrywise", the paper's "rho", or "none".
    draws
        Posterior draws to store, at 4 bytes for each coefficient and loading. Intervals do not
        need them, and `Fit.sample` adds more.
    min_presences
        Drop species that are present in fewer samples than this.
    seed
        The same seed gives identical results on any number of workers.
    options
        Tolerances, bounds and the block size.
    overwrite
        Replace a fit at `out`, once the new one is whole. If this version made it, and only
        `calibration` or `draws` differs, its estimates are kept and no round is run.
    workers, memory_limit
        The number of local worker processes, and each one's limit, such as "2GB".
    progress
        Report on standard error, or in a panel in Jupyter.
    **read_options
        How to read the table, as for `ingest`.

    Returns
    -------
    Fit
        The fitted model, which reads its results from `out`.

    Warns
    -----
    UserWarning
        If the fit did not converge, k reached `k_max`, or the formula lacks a group term.

    Examples
    --------
    >>> published = fd.fit(survey, formula="~ x2 + group", prior="independent", k=2, draws=0)
    >>> published.converged
    True
    """
    from flair_dask.analyses.checks.cautions import fitting_cautions
    from flair_dask.analyses.core.stored import StoredFit
    from flair_dask.fitting.inputs import Inputs
    from flair_dask.fitting.run import fit_into
    from flair_dask.results.fit import Fit
    from flair_dask.runtime.cluster import Cluster
    from flair_dask.runtime.placement import Placement

    inputs = Inputs.of(
        table, covariates, taxonomy, tree, traits, min_presences=min_presences, **read_options
    )
    settings = inputs.settings(
        formula=formula,
        k=None if k is None else check_whole("k", k, 1),
        k_max=k_max,
        link=link,
        prior=prior,
        find_groups=find_groups,
        use_taxonomy=taxonomy is not False,
        trait_formula=trait_formula,
        abundance=abundance,
        calibration=calibration,
        draws=draws,
        seed=seed,
        options=options or Options(),
    )
    location = Location.temporary("fit.zarr") if out is None else Location.of(out)
    with (
        Progress.opened(progress) as report,
        Cluster.opened(client, workers, memory_limit, report) as cluster,
    ):
        fit_into(location, inputs, settings, cluster, overwrite)
    for caution in fitting_cautions(StoredFit(location)):
        warnings.warn(caution, stacklevel=2)
    # An address is not kept: once its scheduler has gone, each question would wait for it.
    return Fit(location, Placement(None if isinstance(client, str | os.PathLike) else client))


def submit(*arguments: Any, **keywords: Any) -> SubmittedFit:
    """Start a fit in the background of this process, and return at once.

    In Jupyter its panel stays live while other cells run. The fit stops when Python exits.

    Parameters
    ----------
    *arguments, **keywords
        Those of `fit`. Frames and arrays are taken as they are at the call, so they may be changed
        afterwards. A file must stay as it is until the fit has read it.

    Returns
    -------
    SubmittedFit
        Its `result()` waits for the `Fit`, or raises what `fit` would. Its `cancel()` stops the
        fit, which the same call then resumes.

    Examples
    --------
    >>> job = fd.submit(survey, formula="~ x1", k=2, out="submitted.zarr")
    >>> job.result().k
    2
    """
    # Imported here, as two threads that import the same libraries can deadlock.
    import flair_dask.fitting.run  # noqa: F401
    from flair_dask.watching.submitted import SubmittedFit, snapshot

    inspect.signature(fit).bind(*arguments, **keywords)
    arguments, keywords = snapshot(arguments), snapshot(keywords)
    out = keywords.pop("out", None)
    location = Location.temporary("fit.zarr") if out is None else Location.of(out)
    show = keywords.pop("progress", True)

    def run(progress: Any) -> Fit:
        return fit(*arguments, **keywords, out=location.url, progress=progress)

    return SubmittedFit(run, location, show)


def status(path: PathLike) -> Status:
    """Say how far a job is, from any machine that can read its store. The job is not disturbed.

    Parameters
    ----------
    path
        The `out` of an ingest or a fit, a fit that is getting more draws, or the `scratch` of a
        cross-validation.

    Returns
    -------
    Status
        Its `state` is "running", "stopped" or "finished". A killed job shows as stopped within a
        minute.

    Examples
    --------
    >>> fd.status("fit.zarr").state
    'finished'
    """
    from flair_dask.watching.status import read_status

    return read_status(Location.of(path))


def watch(*paths: PathLike | Iterable[PathLike]) -> Watch:
    """Show the `status` of some jobs until they have finished, without blocking.

    Jupyter gets a live panel, and anywhere else lines are printed. A job that has not begun, or has
    stopped, is waited for. A finished one turns into its summary.

    Parameters
    ----------
    *paths
        Each as for `status`, or a list of them.

    Returns
    -------
    Watch
        Its `wait()` blocks until all have finished, and its `stop()` stops watching.

    Examples
    --------
    >>> fd.watch("survey.zarr", "fit.zarr").wait()
    survey ...survey.zarr (120 samples × 40 species): finished
    ...
    True
    """
    from flair_dask.watching.status import Watch

    lists = (
        [each] if isinstance(each, str) or not isinstance(each, Iterable) else each
        for each in paths
    )
    return Watch([Location.of(path) for each in lists for path in each])


def open_fit(path: PathLike, *, client: Client | str | None = None) -> Fit:
    """Open a finished fit store. It needs neither the survey nor a cluster.

    Parameters
    ----------
    path
        The store's path or URL.
    client
        A Dask client or a scheduler's address, whose workers then compute the tests, summaries,
        exports and reports. By default they run on Dask's default client if there is one, and
        otherwise on local threads. The results are the same. Lazy arrays, such as that of
        `Fit.predict`, are always computed by Dask's default scheduler.

    Returns
    -------
    Fit
        The fitted model.

    Examples
    --------
    >>> fd.open_fit("fit.zarr").k
    2
    """
    from flair_dask.results.fit import Fit
    from flair_dask.runtime.placement import Placement

    return Fit(Location.of(path), Placement.chosen(client))


def open_survey(path: PathLike) -> Survey:
    """Open a survey store that `ingest` or `simulate` wrote.

    Parameters
    ----------
    path
        The store's path or URL.

    Returns
    -------
    Survey
        The presences, with their ids, covariates and taxonomy.

    Examples
    --------
    >>> fd.open_survey("survey.zarr").shape
    (120, 40)
    """
    from flair_dask.stores.survey import Survey

    return Survey(Location.of(path))
