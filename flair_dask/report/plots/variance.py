"""Each species' variance, shared out among the formula's terms and the factors."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from flair_dask.analyses.checks.partition import Shares, TermGroups
from flair_dask.analyses.core.blocks import map_species
from flair_dask.analyses.core.selection import chosen_or_commonest
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.report.plots import canvas, species_axis

DEFAULT_SPECIES = 100


def draw(
    fit: StoredFit, species: Selection | None, groups: TermGroups | None, scaled: bool
) -> Figure:
    positions, shown = chosen_or_commonest(fit, species, DEFAULT_SPECIES)
    partition = Shares.of(fit, groups, scaled)
    found = np.hstack([*map_species(fit, "variance", partition.of_block, positions)]).T
    shares, terms = _largest_first(np.nan_to_num(found), partition.names)
    order = np.argsort(-shares.sum(axis=1) if scaled else shares[:, -1], kind="stable")
    note = "the latent factors' share. Chance variation around the linear predictor is not counted."
    figure = canvas.new_figure(
        "What explains each species",
        f"{shown}, ordered by {'their R² in the fitted samples.' if scaled else note}"
        + species_axis.blending_note(len(order)),
        species_axis.rows_height(len(order)) + 1.2,
    )
    axes = figure.subplots()
    ends = species_axis.blend_rows(np.pad(shares[order].cumsum(axis=1), ((0, 0), (1, 0)))).T
    edges = np.linspace(0, len(order), ends.shape[1] + 1)
    colours = [*canvas.PALETTE[: len(terms) - 1], canvas.FAINT]
    bands = [
        axes.stairs(
            right, edges, baseline=left, orientation="horizontal", fill=True, color=colour, lw=0
        )
        for left, right, colour in zip(ends[:-1], ends[1:], colours, strict=True)
    ]
    if len(order) <= species_axis.MOST_NAMED:
        axes.hlines(edges[1:-1], 0, 1, color="white", lw=1.5)
    species_axis.label_rows(axes, fit, positions[order])
    axes.set_xlim(0, 1)
    axes.set_xlabel(
        "Tjur's R², shared out" if scaled else "share of the linear predictor's variance"
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    means = zip(terms, shares.mean(axis=0), strict=True)
    labels = [f"{canvas.short(term)} ({mean:.0%})" for term, mean in means]
    canvas.add_legend(axes, bands, labels, "term (mean share)")
    return figure


def _largest_first(shares: np.ndarray, terms: list[str]) -> tuple[np.ndarray, list[str]]:
    """The factors stay last. Terms for which there are no colours left are added up."""
    order = np.argsort(-shares[:, :-1].mean(axis=0), kind="stable")
    parts, names = [shares[:, i] for i in order], [terms[i] for i in order]
    if len(order) > len(canvas.PALETTE):
        kept = len(canvas.PALETTE) - 1
        parts[kept:] = [np.sum(parts[kept:], axis=0)]
        names[kept:] = [f"{len(order) - kept} other terms"]
    return np.column_stack([*parts, shares[:, -1]]), [*names, terms[-1]]
