"""Adding the presences to a fit that lacks them, with no new rounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.fitting.inputs import Inputs
from flair_dask.ingestion.aliases import TableLike
from flair_dask.kernels.numerics.links import Link
from flair_dask.runtime.cluster import Cluster
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.claim import amend, explaining_os_errors
from flair_dask.stores.groups import read_finished
from flair_dask.stores.location import Location
from flair_dask.stores.lock import locked
from flair_dask.stores.metadata import FitMetadata
from flair_dask.stores.permit import revoke_permits
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.values.lookup import positions_in

_GIVE_THE_SAME = "Give the table that was fitted, with the read options that it had."


def add_presences(
    store: Location, table: TableLike, cluster: Cluster, read_options: dict[str, Any]
) -> None:
    """Copy the presences into a fit. They are listed only when complete, so stopping is safe."""
    read_finished(store, "fit", FitMetadata)  # first, as locking would make folders
    with explaining_os_errors(store), locked(store):
        fit = read_finished(store, "fit", FitMetadata)
        if fit_schema.Y.name in fit.extras:
            cluster.progress.say(f"{store} already holds its presences.")
            return
        scratch = store / fit_schema.WORK / "upgrade"
        try:
            survey = _survey(store, fit, table, scratch / "survey.zarr", cluster, read_options)
            _copy_presences(store, fit, survey, scratch, cluster)
        except FlairError:
            revoke_permits(store)
            (store / fit_schema.Y.name).remove()
            raise
        finally:
            # Anything else in the work folder belongs to unfinished draws, and must stay.
            is_alone = (store / fit_schema.WORK).children() == ["upgrade"]
            (store / fit_schema.WORK if is_alone else scratch).remove()
        amend(store, {"extras": [*fit.extras, fit_schema.Y.name]})


def _survey(
    store: Location,
    fit: FitMetadata,
    table: TableLike,
    scratch: Location,
    cluster: Cluster,
    read_options: dict[str, Any],
) -> Survey:
    inputs = Inputs.of(table, None, None, None, None, **read_options)
    if not isinstance(inputs.sources.table, Survey):
        # The samples' ids tell the reader which way round a text file is.
        samples = pd.DataFrame(index=survey_schema.SAMPLE.read(store))
        implied = {"min_count": fit.min_count or 0, "shared_samples": True}
        inputs = Inputs.of(table, samples, None, None, None, **implied | read_options)
    return inputs.load(scratch, cluster)[0]


@dataclass(frozen=True)
class _Copy:
    source: StoredArray
    rows: np.ndarray
    store: Location
    target: StoredArray
    estimates: fit_schema.Estimates
    design: np.ndarray
    link: Link


def _copy_presences(
    store: Location, fit: FitMetadata, survey: Survey, scratch: Location, cluster: Cluster
) -> None:
    facts, samples = StoredSurvey.open(survey.path).metadata, survey_schema.SAMPLE.read(store)
    is_by_position = not facts.has_sample_ids and facts.samples == fit.samples
    rows = _positions(pd.Index(samples) if is_by_position else survey.samples, samples, "samples")
    columns = _positions(survey.species, survey_schema.SPECIES.read(store), "species")
    client, source = cluster.client(fit.samples * fit.species), Location.of(survey.path)
    check_workers(client, scratch, [store, source], cluster.progress)
    cluster.progress.stage("Copying the presences")
    task = _Copy(
        survey_schema.Y.open(source),
        rows,
        store,
        fit_schema.create_y(store, fit, fit.block_size),
        fit_schema.Estimates.open(store, fit.extras),
        np.hstack([fit_schema.DESIGN.read(store), fit_schema.FACTORS.read(store)]),
        Link(fit.settings.link),
    )
    blocks = [(block, columns[block]) for block in spans(fit.species, fit.block_size)]
    runner = Runner(client, cluster.progress, store)
    found, expected = runner.reduce("upgrade", _copy_block, task, blocks)
    if found < expected / 2:
        raise FlairError(
            "The table's presences do not fall in the samples where the fit has them, so its rows "
            f"are in another order, or wrongly named. {_GIVE_THE_SAME}"
        )


def _positions(names: pd.Index, wanted: np.ndarray, kind: str) -> np.ndarray:
    found = positions_in(names, wanted)
    if (found < 0).any():
        raise FlairError(
            f"The table lacks the fit's {kind} {listing(wanted[found < 0])}. {_GIVE_THE_SAME}"
        )
    return found


def _copy_block(task: _Copy, item: tuple[slice, np.ndarray]) -> np.ndarray:
    """Copy a block's presences, and check that they are those that were fitted.

    Return the sum of the centred linear predictor over the presences, and its expected value under
    the fit. If the samples are mixed up, the first is far below the second.
    """
    block, columns = item
    y = task.source.take(columns, axis=1)[task.rows].T
    for tally, cells in ((survey_schema.PRESENCES, y > 0), (survey_schema.OBSERVED, y >= 0)):
        if (differs := cells.sum(axis=1) != tally.open(task.store)[block]).any():
            names = survey_schema.SPECIES.open(task.store)[block][differs]
            raise FlairError(
                f"The table does not have the fit's presences of {listing(names)}. {_GIVE_THE_SAME}"
            )
    task.target[block] = y
    z = task.estimates.theta(block) @ task.design.T
    is_observed, probability = y >= 0, task.link.probability(z)
    z -= (z * is_observed).sum(axis=1, keepdims=True) / is_observed.sum(axis=1)[:, None].clip(1)
    return np.array([(z * (y > 0)).sum(), (z * probability * is_observed).sum()])
