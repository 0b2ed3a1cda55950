"""Richness, mean traits and turnover along a covariate, and the accumulation of species."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from flair_dask.analyses.core import covariates
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.analyses.core.thinned import stands_for
from flair_dask.analyses.diversity import richness, turnover
from flair_dask.analyses.diversity.accumulation import Accumulation
from flair_dask.analyses.diversity.gradients import Gradient, Held
from flair_dask.analyses.diversity.species_sums import Columns, estimate
from flair_dask.errors import FlairError
from flair_dask.options import check_between
from flair_dask.report.plots import canvas, curves, species_axis
from flair_dask.stores import fit_schema

MOST_PANELS = 9


def draw_richness(
    fit: StoredFit,
    covariate: str,
    species: Selection | None = None,
    rank: str | None = None,
    unseen: bool | None = None,
    level: float = 0.95,
    at: Held | None = None,
    average: bool = True,
) -> Figure:
    check_between("level", level, 0, 1)
    # The dots lack the species that were dropped, and the unseen ones would include them.
    is_cut = unseen is None and fit.metadata.dropped_presences
    unseen = not is_cut and turnover.counts_unseen(fit, species, unseen)
    columns, taxa = richness.counted(fit, species, rank, unseen)
    count = fit.p if columns.positions is None else len(columns.positions)
    gradient = Gradient.of(fit, covariate, at, average, count)
    note, names = f"{_counted(fit, count, unseen)} ", [""]
    if taxa is not None:
        if len(taxa) > MOST_PANELS:
            note += f"The {MOST_PANELS} of {len(taxa):,} taxa with the most presences. "
        columns, taxa = richness.commonest_taxa(fit, columns, taxa, MOST_PANELS)
        names = [*map(canvas.short, taxa)]
    found = estimate(fit, gradient.scenarios, columns, errors=True, unseen=unseen)
    return curves.panels(
        fit,
        gradient,
        stands_for(fit) * found.limits(level),
        title="Richness",
        note=f"{note}The mean in a new sample, and that mean's {canvas.percent(level)} interval.",
        names=names,
        label="species",
        observed=stands_for(fit) * richness.observed(fit, columns)
        if fit.has(fit_schema.Y)
        else None,
    )


def _counted(fit: StoredFit, count: int, unseen: bool) -> str:
    which = f"the fit's {fit.metadata.species:,}" if count == fit.p else f"{count:,} chosen"
    lacking = ", and those that it lacks" * unseen
    return f"Of {which} species{lacking}.{species_axis.thinning_note(fit)}"


def draw_mean_trait(
    fit: StoredFit,
    covariate: str,
    traits: pd.DataFrame,
    level: float,
    at: Held | None,
    average: bool,
) -> Figure:
    """`traits` has a column of numbers for each panel, and a row for each species."""
    check_between("level", level, 0, 1)
    if traits.shape[1] > MOST_PANELS:
        raise FlairError(
            f"These traits and their levels would need {traits.shape[1]:,} panels, and there is "
            f"room for {MOST_PANELS}. Name one with trait=, or merge its levels."
        )
    gradient, values = Gradient.of(fit, covariate, at, average, fit.p), traits.to_numpy(np.float64)
    observed = None
    if fit.has(fit_schema.Y):
        both = Columns.given(fit, np.hstack([np.nan_to_num(values), np.isfinite(values)]), None)
        totals, counts = np.hsplit(richness.observed(fit, both), 2)
        observed = totals / np.where(counts, counts, np.nan)
    return curves.panels(
        fit,
        gradient,
        richness.mean_traits(fit, gradient.scenarios, values, level),
        title="The community's mean trait",
        note="Each species that has the trait's value weighs by its probability of presence. "
        f"Means and {canvas.percent(level)} intervals.",
        names=[*map(canvas.short, traits)],
        label="mean trait",
        observed=observed,
        from_zero=False,
    )


def draw_turnover(
    fit: StoredFit,
    covariate: str,
    species: Selection | None = None,
    unseen: bool | None = None,
    at: Held | None = None,
) -> Figure:
    gradient, unseen = Gradient.of(fit, covariate, at), turnover.counts_unseen(fit, species, unseen)
    matrix = turnover.turnover(fit, gradient.scenarios.points, species, unseen).to_numpy()
    values, name = gradient.values, canvas.short(covariate)
    count = fit.p if species is None else len(np.unique(fit.positions(species)))
    figure = canvas.new_figure(
        f"Turnover by {name}",
        f"{_counted(fit, count, unseen)} The expected Sørensen dissimilarity between two new "
        f"samples. Replicates differ too, which is the baseline.{curves.held_note(fit, gradient)}",
        4.2,
    )
    labels = [canvas.short(canvas.value_label(value)) for value in values]
    x = np.arange(len(values)) if gradient.has_levels else canvas.on_axis(values)
    pairs, lines = figure.subplots(1, 2)
    cells = canvas.tidy(pairs, name, name).pcolormesh(x, x, matrix, cmap="viridis", rasterized=True)
    canvas.tidy_colorbar(figure.colorbar(cells, ax=pairs, aspect=25))
    canvas.tidy(lines, name, "dissimilarity")
    drawn = {"from a replicate": (matrix.diagonal(), canvas.MUTED)}
    for end, colour in zip((0, -1), canvas.PALETTE, strict=False):
        drawn[f"from {labels[end]}"] = (matrix[end], colour)
    style = "o" if gradient.has_levels else "-"
    handles = [lines.plot(x, each, style, color=colour)[0] for each, colour in drawn.values()]
    handles[0].set_markersize(10)  # or the ends' own points would hide these
    canvas.add_legend(lines, handles, [*drawn], "")
    if gradient.has_levels:
        pairs.set_yticks(x, labels, **canvas.LITERAL)
        canvas.make_taller(
            figure, max(canvas.label_columns(a, x, labels, 32) for a in (pairs, lines))
        )
    elif covariates.is_dates(values):
        for axis in (pairs.xaxis, pairs.yaxis, lines.xaxis):
            canvas.show_dates(axis)
    return figure


def draw_accumulation(fit: StoredFit, found: Accumulation) -> Figure:
    note = "The mean number of species in so many of the samples, drawn at random."
    if found.coverage is None:
        note += (
            " Only the fit's species count. Rarer ones were not recorded, so it is not extended."
        )
    else:
        note += " Species that min_presences dropped count too." * bool(
            fit.metadata.dropped_presences
        )
        note += (
            " The dashes extend it to twice as many of the same kind, and tend to lie too low. "
            f"The sample coverage is {found.coverage:.1%}."
        )
    figure = canvas.new_figure("Species met as samples are added", note, 3.3)
    axes, end = (
        canvas.tidy(figure.subplots(), "samples", "species"),
        found.samples.searchsorted(fit.n),
    )
    for part, style in (
        (slice(end + 1), "-"),
        (slice(end, None), "--"),
        (slice(end, end + 1), "o"),
    ):
        axes.plot(found.samples[part], found.species[part], style, color=curves.COLOUR)
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    return figure
