"""What the call left open: the group terms that its formula lacks, and the prior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.fitting.panel import CENSUS_SPECIES
from flair_dask.model.design import Design
from flair_dask.model.terms import forgotten_groups
from flair_dask.model.terms.group import Group
from flair_dask.options import PriorName
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import spans
from flair_dask.stores.metadata import AddedGroup
from flair_dask.stores.reads import StoredReads
from flair_dask.stores.survey import StoredSurvey

# The published prior assumes that nearly all species are common, and the samples many.
COMMON_PRESENCES, LEAST_COMMON_SHARE, SAMPLES_PER_COLUMN = 15, 0.9, 10
# Groups are sought in the commonest species of a bounded part of the table.
CELLS_READ, CELLS_TESTED, SPECIES_TESTED = 2**26, 2**20, (100, 500)


def choose_prior(survey: StoredSurvey, design: Design) -> tuple[PriorName, str]:
    """The prior, and why, in words that follow "because"."""
    if design.random_terms.places:
        return "pooled", f"{design.random_terms.places[0].term} needs it"
    presences, (n, q) = survey_schema.PRESENCES.open(survey.location), design.x.shape
    windows = spans(p := survey.metadata.species, CENSUS_SPECIES)
    share = sum(int((presences[part] >= COMMON_PRESENCES).sum()) for part in windows) / p
    common = f"{int(100 * share)}% of the species are seen {COMMON_PRESENCES} times or more"
    samples = f"{n // q:,} samples for each design column"
    if share < LEAST_COMMON_SHARE:
        return "pooled", f"only {common}; the published prior needs {LEAST_COMMON_SHARE:.0%}"
    if n < SAMPLES_PER_COLUMN * q:
        return "pooled", f"there are only {samples}; the published prior needs {SAMPLES_PER_COLUMN}"
    if not survey.metadata.has_absences:
        return "pooled", "the table has no absences"
    return "independent", f"{common}, and there are {samples}"


@dataclass(frozen=True)
class GroupFinder:
    """Adds group terms to the designs of one survey. `covariates` are as they were read."""

    survey: StoredSurvey
    covariates: pd.DataFrame

    def find(self, design: Design) -> list[AddedGroup]:
        if not (found := forgotten_groups.candidates(design, self.covariates)):
            return []
        return [
            AddedGroup(columns=[*each.term.groups], note=_note(each))
            for each in forgotten_groups.needed(design, found, _principal_components(self.survey))
        ]

    def add(self, design: Design, groups: list[AddedGroup]) -> tuple[Design, list[AddedGroup]]:
        """The design with those that can be fitted beside its terms, and which those are."""
        covariates, added = self.covariates, []
        depth = survey_schema.DEPTH.read(self.survey.location)
        for group in groups:
            term, labelled = Group(tuple(group.columns)), covariates
            if term in (each.term for each in design.random_terms.places):
                continue
            for name in {*group.columns} - {*design.all_variables}:
                labelled = forgotten_groups.with_every_label(labelled, name)
            try:
                design = Design.build(labelled, f"{design.formula} + {term}", depth)
            except FlairError:
                continue  # the warning of ignored groups names it after the rounds
            covariates = labelled
            added.append(group)
        return design, added


def _note(group: forgotten_groups.Candidate) -> str:
    return (
        f"{group.term} was added to the formula. The samples within its {group.count:,} groups are "
        f"alike, and most of the variation in {listing(group.fixed)} lies between those groups. "
        "--no-find-groups (find_groups=False) fits the formula as written."
    )


def _principal_components(survey: StoredSurvey) -> list[np.ndarray]:
    """Of some common species' presences, and of their log reads if those are kept."""
    location, n = survey.location, survey.metadata.samples
    y, reads = survey_schema.Y.open(location), StoredReads.open(location)
    windows = spans(survey.metadata.species, y.chunks[1])
    windows = windows[:: -(-n * survey.metadata.species // CELLS_READ)]
    presences, observed = (
        np.concatenate([each.open(location)[part] for part in windows])
        for each in (survey_schema.PRESENCES, survey_schema.OBSERVED)
    )
    positions = np.concatenate([np.r_[part] for part in windows])
    count = int(np.clip(CELLS_TESTED // n, *SPECIES_TESTED))

    def leaders(merit: np.ndarray) -> np.ndarray:
        return np.sort(positions[np.argsort(-merit, kind="stable")[:count]])

    cells = y.take(leaders(np.minimum(presences, observed - presences)), axis=1)
    tables = [_centred(cells, cells >= 0)]
    if reads:
        counts = reads.take(leaders(presences), y.chunks[1]).T.toarray()
        logs = _centred(np.log(counts, where=counts > 0, out=np.zeros(counts.shape)), counts > 0)
        # A sample's size is no part of any species' abundance.
        tables.append(_centred(logs.T, counts.T > 0).T)
    return [table @ np.linalg.eigh(table.T @ table)[1][:, -n:] for table in tables]


def _centred(values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Each column less its mean, and 0 where it is not known."""
    means = values.sum(axis=0, where=is_known) / is_known.sum(axis=0).clip(1)
    return np.where(is_known, values - means, 0)
