"""From a phylogeny as it was read to the tree of one table's species."""

from dataclasses import replace

import numpy as np

from flair_dask.kernels.pooled.relatives import Tree


def place_species(
    parent: np.ndarray, length: np.ndarray, tips: np.ndarray
) -> tuple[Tree, np.ndarray]:
    """The pruned tree and each species' node. `tips` is its node in the phylogeny, or −1.

    Lengths are scaled so that the mean path from the species' common ancestor is 1. A species
    that the phylogeny lacks is related to no other, on a branch of that length.
    """
    whole = Tree(parent, np.zeros(len(parent), np.int16), length, np.zeros((len(parent), 1)))
    known = tips >= 0
    below = whole.below(np.bincount(tips[known], minlength=len(parent)))
    depth = replace(whole, length=np.where(below < known.sum(), length, 0)).depths()
    if (scale := depth[tips[known]].mean()) > 0:
        depth /= scale

    # Only the forks matter: the branches between two of them act as one.
    largest_child = np.zeros(len(parent))
    np.maximum.at(largest_child, parent[1:], below[1:])
    is_fork = (below > largest_child) & (below > 1)
    is_fork[0] = True
    fork_above, numbers = whole.nearest(is_fork), np.cumsum(is_fork) - 1
    forks = np.flatnonzero(is_fork)
    above = fork_above[parent[forks]]

    # Species with the same fork and the same tip length have the same prior, and share a leaf.
    anchor = np.where(known, fork_above[tips], 0)
    private = np.where(known, depth[tips] - depth[anchor], 1.0)
    leaves, nodes = np.unique(numbers[anchor] + 1j * private, return_inverse=True)
    tree = Tree(
        np.r_[numbers[above], leaves.real.astype(np.int64)],
        np.zeros(len(forks) + len(leaves), np.int16),
        np.r_[depth[forks] - depth[above], np.zeros(len(leaves))],
        np.r_[np.zeros(len(forks)), leaves.imag][:, None],
    )
    return tree, len(forks) + nodes
