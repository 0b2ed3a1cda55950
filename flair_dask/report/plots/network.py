"""Species as points, joined where they are associated."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from flair_dask.analyses import associations
from flair_dask.analyses.core.selection import chosen_or_commonest
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.report.labels import telling_taxa
from flair_dask.report.plots import canvas, species_axis
from flair_dask.report.plots.taxa import Taxa

DEFAULT_SPECIES, MOST_SPECIES, MOST_NAMED = 40, 500, 60
POSITIVE_PER_SPECIES = 3
LAYOUT_STEPS = 300


def draw(fit: StoredFit, species: Selection | None, fdr: float, term: str | None) -> Figure:
    positions, shown = chosen_or_commonest(fit, species, DEFAULT_SPECIES, MOST_SPECIES)
    found, count = associations.pairs(fit, positions, term=term, fdr=fdr), len(positions)
    positive, negative = (found[sign * found["correlation"] > 0] for sign in (1, -1))
    edges = pd.concat([negative.tail(count), positive.head(POSITIVE_PER_SPECIES * count)[::-1]])
    number = {name: i for i, name in enumerate(fit.names(positions))}
    ends = edges[["species", "other"]].map(number.get).to_numpy(int)
    correlation = edges["correlation"].to_numpy()
    places = _layout(count, ends, correlation)

    passing = f"at a false discovery rate of {canvas.percent(fdr)}"
    which = "the strongest of each sign, among " * (len(edges) < len(found))
    note = (
        f"Lines are {which}the {len(found):,} residual correlations that pass {passing}. A thicker "
        "line is a stronger one. Distances have no unit, and an association need not be an "
        "interaction."
    )
    figure = canvas.new_figure(
        f"Network of associations{f' ({canvas.short(term)})' if term else ''}",
        f"{shown}. {note if len(found) else f'No pair of them is associated {passing}.'}",
        7.0,
    )
    axes = figure.subplots()
    colours = np.where(correlation > 0, canvas.POSITIVE, canvas.NEGATIVE).tolist()
    widths = 0.2 + 1.6 * correlation**2
    axes.add_collection(LineCollection(list(places[ends]), colors=colours, lw=widths, alpha=0.35))
    handles = [Line2D([], [], color=colour) for colour in (canvas.POSITIVE, canvas.NEGATIVE)]
    labels, (rank, groups) = ["occur together", "avoid each other"], _coloured(fit, positions)
    for name, rows, colour in groups:
        style: dict[str, Any] = {
            "ms": 8 if count <= MOST_NAMED else 4,
            "color": colour,
            "mec": "white",
        }
        handles += axes.plot(*places[rows].T, "o", **style)
        labels.append(name)
    kept = len(labels) if rank else 2
    canvas.add_legend(
        axes, handles[:kept], labels[:kept], f"association, and {rank}" if rank else ""
    )
    if count <= MOST_NAMED:
        taxa, ids = telling_taxa(fit, positions), species_axis.species_labels(fit, positions)
        for place, taxon, label in zip(places, taxa, ids, strict=True):
            text: dict[str, Any] = {
                "ha": "center",
                "size": canvas.SMALL - 2,
                "textcoords": "offset points",
            }
            axes.annotate(canvas.short(taxon or label, 28), place, (0, 5), **text, **canvas.LITERAL)
    axes.margins(0.14, 0.05)
    axes.set_axis_off()
    return figure


def _coloured(
    fit: StoredFit, positions: np.ndarray
) -> tuple[str, list[tuple[str, np.ndarray, str]]]:
    """The rank that tells the species apart, and its largest taxa's names, species and colours."""
    if not fit.taxon_ranks:
        return "", [("", np.arange(len(positions)), canvas.MUTED)]
    taxa = Taxa.of(fit, positions)
    bands = zip(taxa.names, np.split(taxa.order, taxa.edges[1:-1]), strict=True)
    named = sorted((band for band in bands if band[0]), key=lambda band: -len(band[1]))
    groups = [
        (canvas.short(name), rows, colour)
        for (name, rows), colour in zip(named, canvas.PALETTE, strict=False)
    ]
    rest = np.setdiff1d(taxa.order, np.concatenate([[], *(rows for _, rows, _ in groups)]))
    return taxa.rank, groups + [("other", rest, canvas.FAINT)] * bool(len(rest))


def _layout(count: int, ends: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Fruchterman and Reingold's springs: all points repel, and positive associations attract."""
    attraction = np.zeros((count, count))
    attraction[tuple(ends.T)] = correlation.clip(0)
    attraction += attraction.T
    attraction /= np.sqrt(np.outer(*[1 + attraction.sum(axis=1)] * 2))  # or clusters close up
    places = np.random.default_rng(0).normal(size=(count, 2)) * np.sqrt(count)
    for longest in np.linspace(np.sqrt(count) / 3, 0.01, LAYOUT_STEPS):
        apart = places[:, None] - places
        distance = np.linalg.norm(apart, axis=2) + 1e-3
        push = 1 / distance**2 + 4 / distance**4 - 0.5 * attraction * distance
        force = np.einsum("ij,ija->ia", push, apart) - 0.6 * places
        places += force * (longest / np.linalg.norm(force, axis=1, keepdims=True).clip(1))
    return places
