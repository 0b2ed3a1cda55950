"""A taxonomy as a tree with one variance for each rank. Memory follows the distinct lineages."""

import numpy as np
import pandas as pd

from flair_dask.fitting.job import Job
from flair_dask.kernels.pooled.relatives import Tree
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray
from flair_dask.values.lookup import positions_in


def taxonomy_tree(job: Job, nodes: StoredArray) -> tuple[Tree, np.ndarray]:
    """Write each species' node. Return the tree, and how many species hang from each node."""
    taxonomy, blocks = survey_schema.TAXONOMY.open(job.survey.location), job.plan.blocks
    found = job.runner.reduce("lineages", _count, taxonomy, blocks, _merge).sort_index()
    tree, leaves = lineage_tree(found.index.to_frame(index=False).to_numpy(), found.to_numpy())
    job.runner.reduce("lineages-number", _number, (taxonomy, found.index, leaves, nodes), blocks)
    return tree, np.bincount(leaves, found.to_numpy(), len(tree.parent))


def lineage_tree(lineages: np.ndarray, sizes: np.ndarray) -> tuple[Tree, np.ndarray]:
    """The tree of these (lineage, rank) names, and each lineage's node.

    A taxon is a name with everything above it, so one genus name under two families is two taxa.
    A species with no name at a rank is taken to be alone in its taxon there.
    """
    (count, ranks), total = lineages.shape, sizes.sum()
    parents, levels, lengths = [np.zeros(1, int)], [np.zeros(1, int)], [np.zeros(1)]
    nodes, is_shared = np.zeros(count, int), np.zeros(ranks, bool)
    for rank, names in enumerate(lineages.T):
        taxa = pd.factorize(nodes * count + pd.factorize(names)[0])[0]
        first = np.unique(taxa, return_index=True)[1]
        # A taxon that holds every species cannot be told from the community's mean.
        held = np.bincount(taxa, sizes)
        # Nor can a rank be told from the species' own part, unless some species share a taxon.
        is_shared[rank] = (held[names[first] != ""] > 1).any()
        lengths.append((names[first] != "") & (held < total) & is_shared[rank])
        levels.append(np.full(len(first), rank))
        offset = sum(map(len, parents))
        parents.append(nodes[first])
        nodes = offset + taxa
    private = np.zeros((sum(map(len, parents)), ranks))
    private[nodes] = (lineages == "") & is_shared
    parent, level, length = map(np.concatenate, (parents, levels, lengths))
    return Tree(parent, level, length, private), nodes


def _count(taxonomy: StoredArray, block: slice) -> pd.Series:
    return pd.DataFrame(taxonomy[block]).value_counts(sort=False)


def _merge(first: pd.Series, second: pd.Series) -> pd.Series:
    return first.add(second, fill_value=0)


def _number(shared: tuple[StoredArray, pd.Index, np.ndarray, StoredArray], block: slice) -> int:
    taxonomy, known, leaves, nodes = shared
    lineages = pd.MultiIndex.from_frame(pd.DataFrame(taxonomy[block]))
    nodes[block] = leaves[positions_in(known, lineages)]
    return 1
