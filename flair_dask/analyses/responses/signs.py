"""How many species are sure of the sign of their response to each design column."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from flair_dask.analyses.core.blocks import Block, reduce_species
from flair_dask.analyses.core.selection import Leaders, clarity
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import lowest_taxa
from flair_dask.stores import fit_schema

SURE = special.ndtri(0.95)
LEADERS = 3


@dataclass(frozen=True)
class Response:
    """How many species respond to a design column with 95% probability, and the clearest one."""

    covariate: str
    positive: int
    negative: int
    species: str
    taxon: str
    estimate: float
    sd: float


class Signs(NamedTuple):
    """By design column: the (positive, negative) `counts`, and the clearest few species."""

    counts: np.ndarray
    leaders: Leaders

    @classmethod
    def of(cls, fit: StoredFit) -> "Signs":
        return reduce_species(fit, "signs", _of_block, _add)

    def responses(self, fit: StoredFit) -> list[Response]:
        """One for each column but the intercept, those that most species respond to first."""
        if not fit.metadata.has_absences:
            return []
        clearest = self.leaders.positions[0]
        names, taxa = fit.names(clearest), lowest_taxa(fit, clearest)
        beta, sd = (
            fit[each].take(clearest).diagonal() for each in (fit_schema.BETA, fit_schema.BETA_SD)
        )
        columns = (fit.encoding.columns, *self.counts.tolist(), names, taxa, beta, sd)
        found = [Response(*row) for row in zip(*columns, strict=True)]
        return sorted(found[1:], key=lambda response: -response.positive - response.negative)


def _of_block(block: Block) -> Signs:
    z = block.fit.normal_scores(block.species)
    counts = np.array([(z > SURE).sum(axis=0), (z < -SURE).sum(axis=0)])
    return Signs(counts, Leaders.of(clarity(block, z), block.positions[:, None], LEADERS))


def _add(first: Signs, second: Signs) -> Signs:
    return Signs(first.counts + second.counts, first.leaders.merged(second.leaders))
