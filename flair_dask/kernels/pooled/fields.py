"""Random fields with the correlation exp(−distance / range), through nearest neighbours.

Each point depends on a few earlier ones (Vecchia), so the precision is sparse and nothing is
points × points. Along a line one neighbour is exact.
"""

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial import KDTree

NEIGHBOURS = 12
JITTER = 1e-7
POINTS_AT_ONCE = 4096
MOST_CLUSTERED = 2000


def earlier_neighbours(points: np.ndarray, in_line: bool) -> np.ndarray:
    """(point, neighbour), with −1 where there are too few. Points in a line must be sorted."""
    count = len(points)
    if in_line:
        return np.arange(count)[:, None] - 1
    # In a random order the early points are far apart, and carry the field's broad shape.
    order, found = np.random.default_rng(0).permutation(count), np.full((count, NEIGHBOURS), -1)
    start = 1
    while start < count:
        stop = min(start + start // 4 + 1, count)
        wanted = min(2 * NEIGHBOURS, stop)
        near = KDTree(points[order[:stop]]).query(points[order[start:stop]], wanted)[1]
        is_earlier = near < np.arange(start, stop)[:, None]
        first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :NEIGHBOURS]
        chosen = np.take_along_axis(np.where(is_earlier, order[near], -1), first, axis=1)
        found[order[start:stop], : chosen.shape[1]] = chosen
        start = stop
    return found


def precision_root(points: np.ndarray, neighbours: np.ndarray, reach: float) -> sparse.csr_array:
    """R, whose RᵀR is the field's precision. Its determinant is the product of its diagonal."""
    weights, variance = _conditional(points, neighbours, points, reach)
    rows, slots = np.nonzero((neighbours >= 0) & (weights != 0))
    shape = (len(points),) * 2
    regression = sparse.csr_array((weights[rows, slots], (rows, neighbours[rows, slots])), shape)
    return sparse.diags_array(variance**-0.5) @ (sparse.eye_array(len(points)) - regression)


def krige(
    points: np.ndarray, new: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each new point: its nearest points, their weights, and the variance that they leave."""
    neighbours = KDTree(points).query(new, range(1, min(NEIGHBOURS, len(points)) + 1))[1]
    return neighbours, *_conditional(points, neighbours, new, reach)


def _conditional(
    points: np.ndarray, neighbours: np.ndarray, targets: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    weights, variance = np.empty(neighbours.shape), np.empty(len(targets))
    identity = np.eye(neighbours.shape[1])
    for start in range(0, len(targets), POINTS_AT_ONCE):
        part = slice(start, start + POINTS_AT_ONCE)
        near, real = points[neighbours[part]], neighbours[part] >= 0
        among = np.exp(-np.linalg.norm(near[:, :, None] - near[:, None], axis=-1) / reach)
        among = np.where(real[:, :, None] & real[:, None], among, identity) + JITTER * identity
        towards = real * np.exp(-np.linalg.norm(near - targets[part, None], axis=-1) / reach)
        weights[part] = np.linalg.solve(among, towards[..., None])[..., 0]
        variance[part] = np.maximum(1 - (weights[part] * towards).sum(axis=1), JITTER)
    return weights, variance


def range_limits(points: np.ndarray) -> tuple[float, float]:
    """Below the first all points are independent; above the second the field is a trend."""
    distinct = np.unique(points, axis=0)
    spacing = np.median(KDTree(distinct).query(distinct, [2])[0])
    return float(spacing / 2), float(np.linalg.norm(np.ptp(distinct, axis=0)))


def nested_clusters(points: np.ndarray, counts: list[int]) -> list[np.ndarray]:
    """For each count, the points' numbers among about that many compact clusters."""
    seeds = np.unique(points, axis=0)
    seeds = seeds[np.random.default_rng(0).permutation(len(seeds))[:MOST_CLUSTERED]]
    linkage, nearest = hierarchy.ward(seeds), KDTree(seeds).query(points)[1]
    return [hierarchy.fcluster(linkage, count, "maxclust")[nearest] for count in counts]


def cluster_width(points: np.ndarray, clusters: np.ndarray) -> float:
    """About the diameter of a cluster."""
    sizes = np.bincount(clusters)
    centres = np.column_stack([np.bincount(clusters, axis) for axis in points.T]) / sizes[:, None]
    squares = np.bincount(clusters, ((points - centres[clusters]) ** 2).sum(axis=1)) / sizes
    return 3 * float(np.median(np.sqrt(squares)))
