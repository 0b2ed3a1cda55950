"""`fit`: from the user's input to a finished fit store."""

import warnings
from typing import Any, Literal

from distributed import Client

from flair_dask.analyses.cautions import fitting_cautions
from flair_dask.analyses.stored import StoredFit
from flair_dask.fitting.inputs import Inputs
from flair_dask.fitting.run import fit_into
from flair_dask.options import CalibrationName, LinkName, Options, PriorName, check_whole
from flair_dask.progress import Progress
from flair_dask.readers.aliases import CovariatesLike, TableLike, TaxonomyLike
from flair_dask.results import Fit
from flair_dask.runtime.cluster import Resources
from flair_dask.stores.location import Location, PathLike


def fit(
    table: TableLike,
    covariates: "CovariatesLike | None" = None,
    formula: str | None = None,
    *,
    out: PathLike | None = None,
    client: Client | str | None = None,
    k: int | None = None,
    k_max: int = 20,
    link: LinkName = "logit",
    prior: PriorName | None = None,
    taxonomy: "TaxonomyLike | Literal[False] | None" = None,
    tree: PathLike | None = None,
    traits: "CovariatesLike | None" = None,
    trait_formula: str | None = None,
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
        A Dask client or a scheduler's address. By default a cluster is started on loopback.
    k, k_max
        The number of factors, or the most to consider if `k` is left open. It must be below the
        number of species, and below that of samples less the design's columns less 1.
    link
        "logit" or "probit".
    prior
        "independent", as published, or "pooled", which is learned from the community. By default
        the published one, unless the formula, a tree or traits need the pooled one.
    taxonomy
        A path or a frame, by default the survey's own. False stops the pooled prior from using it.
    tree
        The path of a phylogeny, in Newick or a QIIME 2 `.qza`. The prior then has no taxonomy.
    traits, trait_formula
        A path or a frame with a row for each species, and a formula of its columns: by default all.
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
        Tolerances, boxes and the block size.
    overwrite
        Replace a fit at `out`, once the new one is whole. If only `calibration` or `draws` differs,
        its estimates are kept and no round is run.
    workers, memory_limit
        The number of local worker processes, and each one's limit, such as "2GB".
    progress
        Report on standard error, or in a panel in Jupyter.
    **read_options
        How to read the table, as for `ingest`.

    Warns
    -----
    UserWarning
        If the fit did not converge, k reached `k_max`, or the formula ignores groups.

    Examples
    --------
    >>> import flair_dask as fd
    >>> survey = fd.simulate(200, 300, k=2, q=3, progress=False)
    >>> fd.fit(survey, draws=0, progress=False).k
    2
    """
    inputs = Inputs.of(
        table, covariates, taxonomy, tree, traits, min_presences=min_presences, **read_options
    )
    settings = inputs.settings(
        formula=formula,
        k=None if k is None else check_whole("k", k, 1),
        k_max=k_max,
        link=link,
        prior=prior,
        use_taxonomy=taxonomy is not False,
        trait_formula=trait_formula,
        calibration=calibration,
        draws=draws,
        seed=seed,
        options=options or Options(),
    )
    resources = Resources(client, workers, memory_limit)
    location = Location.temporary("fit.zarr") if out is None else Location.of(out)
    with Progress.opened(progress) as report:
        fit_into(location, inputs, settings, resources, report, overwrite)
    for caution in fitting_cautions(StoredFit(location)):
        warnings.warn(caution, stacklevel=2)
    return Fit(location)
