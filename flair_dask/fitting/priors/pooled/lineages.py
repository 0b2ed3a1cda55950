"""Numbering the distinct lineages of the taxonomy, so that memory follows their count."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.kernels.community import Tree
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import Gathered, StoredArray, Variable

if TYPE_CHECKING:
    import pandas as pd

LINEAGE = Variable("lineage", ("species",), "int32", "number of the species' lineage")


@dataclass(frozen=True)
class Lineages:
    """Without a taxonomy every species has lineage 0, in a tree with no ranks."""

    numbers: StoredArray | Gathered | None

    def __getitem__(self, block: slice) -> np.ndarray:
        if self.numbers is None:
            return np.zeros(block.stop - block.start, np.intp)
        return self.numbers[block]


def number_lineages(job: Job) -> tuple[StoredArray | None, Tree]:
    if not (job.settings.use_taxonomy and job.survey.metadata.ranks):
        return None, Tree(np.zeros((0, 1), np.intp), np.array([job.plan.p]))
    taxonomy = survey_schema.TAXONOMY.open(job.survey.location)
    found = job.runner.reduce("lineages", _count, taxonomy, job.plan.blocks, _merge).sort_index()
    numbers = LINEAGE.create(job.work, (job.plan.p,), (job.plan.block,))
    job.runner.reduce("lineages-number", _number, (taxonomy, found.index, numbers), job.plan.blocks)

    # A group is a name with everything above it: one genus name under two families is two groups.
    names = found.index.to_frame(index=False)
    groups = [
        np.where(names[rank] == "", -1, names.groupby(list(range(rank + 1))).ngroup())
        for rank in names.columns
    ]
    return numbers, Tree(np.array(groups), found.to_numpy(np.int64))


def _count(taxonomy: StoredArray, block: slice) -> "pd.Series":
    import pandas as pd

    return pd.DataFrame(taxonomy[block]).value_counts(sort=False)


def _merge(first: "pd.Series", second: "pd.Series") -> "pd.Series":
    return first.add(second, fill_value=0)


def _number(shared: tuple[StoredArray, "pd.Index", StoredArray], block: slice) -> int:
    import pandas as pd

    taxonomy, known, numbers = shared
    numbers[block] = known.get_indexer(pd.MultiIndex.from_frame(pd.DataFrame(taxonomy[block])))
    return 1
