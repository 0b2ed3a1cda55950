"""What sets one species' prior apart from another's: its place in a tree, and its traits."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flair_dask.fitting.job import Job
from flair_dask.fitting.twins import WINDOW, Merged
from flair_dask.kernels.pooled.relatives import Tree
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, Variable, spans
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import PHYLOGENY
from flair_dask.values.lookup import positions_in

NODES = Variable("nodes", ("species",), "int32", "the node that the species hangs from")
TRAITS = Variable("traits", ("species", "trait"), "float64", "1, then the standardised traits")
KEY = Variable("key", ("species",), "int64", "equal for species with the same prior")
_TREE = (
    Variable("parent", ("node",), "int32", "parent node"),
    Variable("level", ("node",), "int16", "which variance the branch has"),
    Variable("length", ("node",), "float64", "length of the branch"),
    Variable("private", ("node", "level"), "float64", "lengths that no two species share"),
)


@dataclass(frozen=True)
class Relatedness:
    """It lies in `folder`, where tasks read it. `spread` is `Tree.spread`, for the `levels`."""

    folder: Location
    nodes: StoredArray
    traits: StoredArray
    trait_count: int
    levels: list[str]
    spread: np.ndarray

    @property
    def key(self) -> StoredArray:
        """Equal for species that have the same prior."""
        return (KEY if self.trait_count > 1 else NODES).open(self.folder)

    def tree(self) -> Tree:
        return Tree(*(variable.read(self.folder) for variable in _TREE))

    def of_kinds(self, merged: Merged) -> "Relatedness":
        """The same for the distinct species alone. It is stored, since every round reads it."""
        plan, folder = merged.job.plan, self.folder / "kinds"
        if plan.p == self.nodes.shape[0]:
            return self
        nodes = NODES.create_rows(folder, plan.p, plan.block)
        traits = TRAITS.create_rows(folder, plan.p, plan.block, self.trait_count)
        for span in spans(plan.p, plan.block * max(WINDOW // plan.block, 1)):
            nodes[span], traits[span] = (
                merged.select(each)[span] for each in (self.nodes, self.traits)
            )
        return replace(self, nodes=nodes, traits=traits)

    def shares(self, tau: np.ndarray) -> dict[str, float]:
        """Of the variation among species that the traits leave, how much each level explains."""
        parts = tau * self.spread
        return dict(zip(self.levels, (parts / (1 + parts.sum())).tolist(), strict=True))


def find_relatedness(job: Job) -> Relatedness | None:
    """The tree and traits that shape the priors, or None if all species have the same prior."""
    plan, folder, about = job.plan, job.work / "relatedness", job.species
    levels = job.survey.metadata.ranks if job.settings.use_taxonomy else []
    if not (levels or about.phylogeny or about.traits):
        return None
    nodes = NODES.create_rows(folder, plan.p, plan.block)
    if about.phylogeny:
        tree, places = about.phylogeny
        nodes[...], levels = places, [PHYLOGENY]
        sizes = np.bincount(places, minlength=len(tree.parent))
    elif levels:
        tree, sizes = taxonomy_tree(job, nodes)
    else:
        nodes[...], tree, sizes = 0, Tree.root_alone(), np.ones(1, int)
    for variable, values in zip(_TREE, vars(tree).values(), strict=True):
        variable.write(folder, values)

    matrix = about.traits.matrix if about.traits else np.ones((1, 1))
    traits = TRAITS.create_rows(folder, plan.p, plan.block, matrix.shape[1])
    traits[...] = matrix
    if about.traits:
        kinds = np.unique(np.column_stack([nodes[...], matrix]), axis=0, return_inverse=True)[1]
        KEY.write(folder, kinds, (plan.block,))
    return Relatedness(folder, nodes, traits, matrix.shape[1], levels, tree.spread(sizes))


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
