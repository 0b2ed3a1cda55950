"""Adding the abundance part to a finished fit, in place and with no new presence rounds."""

import numpy as np

from flair_dask.errors import FlairError
from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.abundance.stage import fit_abundance
from flair_dask.runtime.memory import WorkerSize
from flair_dask.stores import fit_schema
from flair_dask.stores.completeness import check_chunks
from flair_dask.stores.groups import consolidate, read_attributes
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import AbundanceFacts, AbundancePart, FitMetadata, as_attributes
from flair_dask.stores.permit import revoke_permits
from flair_dask.stores.survey import StoredSurvey


def add_abundance(job: Job, fit: FitMetadata, worker: WorkerSize) -> None:
    """The fit names the part only once all of it is written and checked, so stopping is safe."""
    store, x = job.store, fit_schema.DESIGN.read(job.store)
    is_same = x.shape == job.design.x.shape and np.allclose(x, job.design.x, atol=1e-6)
    if not is_same or job.survey.metadata.fingerprint != fit.fingerprint:
        raise FlairError(
            f"flair-dask {fit.package_version} read the table or the formula of {store} otherwise "
            "than this version does, so abundance cannot be added. Fit again with --overwrite."
        )
    facts = fit_abundance(job, fit, worker)
    revoke_permits(store)
    check_chunks(store)
    # The other attributes stay as the version that made the fit wrote them.
    added = as_attributes(AbundancePart(abundance=facts))
    added["options"] = fit.options | {"abundance": True}
    consolidate(store, (read_attributes(store) or {}) | added)


def check_same_reads(survey: StoredSurvey, facts: AbundanceFacts, store: Location) -> None:
    """A survey store is known to a fit by its presences, which other counts may share."""
    if survey.metadata.reads_digest != facts.reads_digest:
        raise FlairError(
            f"{store} holds a fit of the same presences with other reads. Choose another out, or "
            "replace it with --overwrite (overwrite=True)."
        )
