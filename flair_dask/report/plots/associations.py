"""Figures of the latent factors: the species' correlations and network, and the samples' scores."""

from itertools import cycle
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from flair_dask.analyses.associations import matrix, pair_tests, pairs
from flair_dask.analyses.core import covariates
from flair_dask.analyses.core.selection import chosen_or_commonest
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.analyses.core.taxon_names import taxa_beside_ids
from flair_dask.analyses.responses.discoveries import check_fdr
from flair_dask.errors import FlairError
from flair_dask.kernels.numerics import packed
from flair_dask.options import check_choice
from flair_dask.report.plots import canvas, species_axis
from flair_dask.stores import fit_schema

HEAT_MAP_SPECIES = 150
Order = Literal["taxonomy", "cluster"]
ORDERS: tuple[Order, ...] = ("taxonomy", "cluster")
NETWORK_SPECIES, MOST_NODES, MOST_NAMED = 40, 500, 60
POSITIVE_PER_SPECIES = 3
LAYOUT_STEPS = 300
# Shape changes along with colour, so that no two of these levels share both.
MARKERS = "os^Dv"
MOST_OUTLINES = 100


class AssociationPlots(canvas.FitPlots):
    def associations(
        self,
        species: Selection | None = None,
        *,
        order: Literal["taxonomy", "cluster"] | None = None,
        level: float = 0.95,
        term: str | None = None,
        fdr: float | None = None,
    ) -> Figure:
        """Draw the residual correlations between species.

        Parameters
        ----------
        species
            Up to 1,000 species; by default the 150 commonest.
        order
            "taxonomy", the default where there is one, or "cluster".
        level
            A cell is blank where its interval of this level includes zero.
        term
            One part of the associations, as for `Fit.covariance`.
        fdr
            In place of `level`, show only the pairs that pass at this false discovery rate.

        Returns
        -------
        matplotlib.figure.Figure
            A heat map of species against species.

        Examples
        --------
        >>> fit.plot.associations(order="cluster").savefig("associations.png")
        """
        return draw_heat_map(self._fit, species, order, level, term, fdr)

    def network(
        self, species: Selection | None = None, *, fdr: float = 0.05, term: str | None = None
    ) -> Figure:
        """Draw the species as points, joined where they occur together or avoid each other.

        Parameters
        ----------
        species
            Up to 500 species; by default the 40 commonest. Up to 60 are named.
        fdr
            The false discovery rate at which pairs are joined.
        term
            One part of the associations, as for `Fit.covariance`.

        Returns
        -------
        matplotlib.figure.Figure
            The strongest of those associations, at most four times as many as there are species.

        Examples
        --------
        >>> fit.plot.network(fdr=0.01).savefig("network.png")
        """
        fit = self._fit
        positions, shown = chosen_or_commonest(fit, species, NETWORK_SPECIES, MOST_NODES)
        found, count = pairs(fit, positions, term=term, fdr=fdr), len(positions)
        positive, negative = (found[sign * found["correlation"] > 0] for sign in (1, -1))
        edges = pd.concat([negative.tail(count), positive.head(POSITIVE_PER_SPECIES * count)[::-1]])
        number = {name: i for i, name in enumerate(fit.names(positions))}
        ends = edges[["species", "other"]].map(number.get).to_numpy(int)
        correlation = edges["correlation"].to_numpy()
        places = _spring_layout(count, ends, correlation)

        passing = f"at a false discovery rate of {canvas.percent(fdr)}"
        which = "the strongest of each sign, among " if len(edges) < len(found) else ""
        note = (
            f"Lines are {which}the {len(found):,} residual correlations that pass {passing}. "
            "A thicker line is a stronger one. Distances have no unit, and an association need not "
            "be an interaction."
        )
        figure = canvas.new_figure(
            f"Network of associations{f' ({canvas.short(term)})' if term else ''}",
            f"{shown}. {note if len(found) else f'No pair of them is associated {passing}.'}",
            7.0,
        )
        axes = figure.subplots()
        colours = np.where(correlation > 0, canvas.POSITIVE, canvas.NEGATIVE).tolist()
        widths = 0.2 + 1.6 * correlation**2
        axes.add_collection(
            LineCollection(list(places[ends]), colors=colours, lw=widths, alpha=0.35)
        )
        handles = [Line2D([], [], color=colour) for colour in (canvas.POSITIVE, canvas.NEGATIVE)]
        labels, (rank, groups) = (
            ["occur together", "avoid each other"],
            _colour_groups(fit, positions),
        )
        size = 8 if count <= MOST_NAMED else 4
        for name, rows, colour in groups:
            handles += axes.plot(*places[rows].T, "o", ms=size, color=colour, mec="white")
            labels.append(name)
        kept = len(labels) if rank else 2
        canvas.add_legend(
            axes, handles[:kept], labels[:kept], f"association, and {rank}" if rank else ""
        )
        if count <= MOST_NAMED:
            taxa, ids = taxa_beside_ids(fit, positions), species_axis.species_labels(fit, positions)
            text: dict[str, Any] = canvas.LITERAL | {"ha": "center", "size": canvas.SMALL - 2}
            for place, taxon, label in zip(places, taxa, ids, strict=True):
                name = canvas.short(taxon or label, 28)
                axes.annotate(name, place, (0, 5), textcoords="offset points", **text)
        axes.margins(0.14, 0.05)
        axes.set_axis_off()
        return figure

    def ordination(
        self, color: str | None = None, *, factors: tuple[int, int] | None = None
    ) -> Figure:
        """Draw the samples' scores on two factors.

        The factors are uncorrelated with the formula's terms, so look at the other covariates.

        Parameters
        ----------
        color
            The covariate to colour the samples by. It need not be in the formula.
        factors
            The two factors to show, counted from 1; by default (1, 2).

        Returns
        -------
        matplotlib.figure.Figure
            A point for each sample.

        Examples
        --------
        >>> fit.plot.ordination("group").savefig("ordination.png")
        """
        fit = self._fit
        column = None if color is None else covariates.covariate(fit, color)
        scores = fit[fit_schema.FACTORS][...]
        note = f"Each point is one of {fit.n:,} samples. "
        covariance = np.zeros((fit.n, 2, 2))
        if fit.k == 1 and factors is None:
            covariance[:, 0, 0] = fit.factor_covariance[:, 0]
            points = np.column_stack([scores[:, 0], np.arange(fit.n)])
            labels = ["factor 1", "position of the sample in the table"]
            note += "The fit has a single factor."
        else:
            pair = _checked_factors((1, 2) if factors is None else factors, fit.k)
            points, labels = scores[:, pair - 1], [f"factor {number}" for number in pair]
            entries = packed.positions(fit.k)[np.ix_(pair - 1, pair - 1)]
            covariance[:] = fit.factor_covariance[:, entries]
            note += f"The fit has {fit.k} factors, numbered from the strongest."
            if not points.any(axis=0).all():
                note += " The data do not support a factor whose scores are all 0."
        if color in fit.encoding.variables:
            note += f" The formula has already taken out the effect of {canvas.short(color)}."
        outlined = np.unique(np.linspace(0, fit.n - 1, MOST_OUTLINES).astype(int))
        if covariance.any():
            count = len(outlined)
            whose = "its sample" if count == fit.n else f"a sample, for {count} of them"
            note += f" A grey outline holds 50% of the uncertainty in the place of {whose}."

        figure = canvas.new_figure("Samples on the latent factors", note, 5.2)
        axes = canvas.tidy(figure.subplots(), *labels)
        if covariance.any():
            axes.add_collection(_outlines(points[outlined], covariance[outlined]))
        if column is None:
            _scatter(axes, points, fit.n, color=canvas.PALETTE[0])
        elif covariates.has_levels(fit, column):
            _by_level(axes, points, column)
        else:
            _by_value(figure, axes, points, column)
        return figure


def draw_heat_map(
    fit: StoredFit,
    species: Selection | None = None,
    order: Order | None = None,
    level: float = 0.95,
    term: str | None = None,
    fdr: float | None = None,
    found: xr.Dataset | None = None,
) -> Figure:
    """`found` is the species' correlations, if the report has computed them already."""
    by_taxonomy = _is_taxonomic(fit, order)
    positions, shown = chosen_or_commonest(fit, species, HEAT_MAP_SPECIES, species_axis.MOST_ROWS)
    if found is None:
        found = matrix(fit, positions, level, scaled=True, term=term)
    mean, lower, upper = (found[name].to_numpy() for name in ("mean", "lower", "upper"))
    taxa = species_axis.TaxonBands.of(fit, positions) if by_taxonomy else None
    rows = taxa.order if taxa else _clustered(mean)
    is_blank = (lower <= 0) & (upper >= 0)
    rule = f"if its {canvas.percent(level)} interval holds zero"
    if fdr is not None:
        check_fdr(fdr)
        is_blank = squareform(pair_tests(fit, positions, term)[1] > fdr)
        rule = f"unless it passes at a false discovery rate of {canvas.percent(fdr)}"
    drawn = np.ma.masked_where(is_blank, mean)[np.ix_(rows, rows)]

    arranged = f"taxonomy and banded by {taxa.rank}" if taxa else "clustering of the correlations"
    part = f" ({canvas.short(term)})" if term else ""
    figure = canvas.new_figure(
        f"Associations between species{part}, {'by taxonomy' if taxa else 'clustered'}",
        f"{shown}, ordered by {arranged}. A pair is blank {rule}.",
        6.7 if taxa else 7.6,
    )
    axes, count = figure.subplots(), len(rows)
    image = axes.imshow(
        drawn,
        colormaps["RdBu_r"].with_extremes(bad="white"),
        vmin=-1,
        vmax=1,
        extent=(0, count, count, 0),
        origin="upper",
        aspect="equal",
        interpolation="nearest",
    )
    species_axis.label_rows(axes, fit, positions[rows])
    names = [label.get_text() for label in axes.get_yticklabels()]
    axes.set_xticks(axes.get_yticks(), names, rotation=90, size=canvas.SMALL - 1, **canvas.LITERAL)
    axes.set_xlabel(axes.get_ylabel())
    if names:
        side = species_axis.rows_height(count) + canvas.LETTER_WIDTH * max(map(len, names))
        size = np.add(side, (2.6 if taxa else 1.4, 1.0))
        figure.set_size_inches(*np.maximum(size, (canvas.WIDTH, 4.5)))
    axes.tick_params(length=0)
    axes.spines[:].set(visible=True, color=canvas.FAINT)
    if taxa:
        taxa.draw(axes)
        axes.vlines(taxa.boundaries, 0, count, color=canvas.FAINT, lw=0.6)
    bar = figure.colorbar(image, shrink=0.5, aspect=25, pad=0.03, ticks=[-1, -0.5, 0, 0.5, 1])
    canvas.tidy_colorbar(bar, "residual correlation")
    return figure


def _is_taxonomic(fit: StoredFit, order: Order | None) -> bool:
    if order is None:
        return bool(fit.taxon_ranks)
    check_choice("order", order, ORDERS)
    if order == "taxonomy" and not fit.taxon_ranks:
        raise FlairError("This fit has no taxonomy. Use order='cluster', or fit with a taxonomy.")
    return order == "taxonomy"


def _clustered(correlation: np.ndarray) -> np.ndarray:
    if len(correlation) < 3:
        return np.arange(len(correlation))
    distances = squareform(1 - correlation, checks=False).clip(0)
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))


def _colour_groups(
    fit: StoredFit, positions: np.ndarray
) -> tuple[str, list[tuple[str, np.ndarray, str]]]:
    """The rank that tells the species apart, and its largest taxa's names, species and colours."""
    if not fit.taxon_ranks:
        return "", [("", np.arange(len(positions)), canvas.MUTED)]
    taxa = species_axis.TaxonBands.of(fit, positions)
    bands = zip(taxa.names, np.split(taxa.order, taxa.edges[1:-1]), strict=True)
    named = sorted((band for band in bands if band[0]), key=lambda band: -len(band[1]))
    groups = [
        (canvas.short(name), rows, colour)
        for (name, rows), colour in zip(named, canvas.PALETTE, strict=False)
    ]
    rest = np.setdiff1d(taxa.order, np.concatenate([[], *(rows for _, rows, _ in groups)]))
    if len(rest):
        groups.append(("other", rest, canvas.FAINT))
    return taxa.rank, groups


def _spring_layout(count: int, ends: np.ndarray, correlation: np.ndarray) -> np.ndarray:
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


def _checked_factors(factors: object, k: int) -> np.ndarray:
    pair = np.asarray(factors)
    if pair.shape != (2,) or pair.dtype.kind not in "iu" or pair.min() < 1 or pair.max() > k:
        raise FlairError(f"factors must be two whole numbers from 1 to k = {k}, not {factors!r}.")
    return pair


def _outlines(points: np.ndarray, covariance: np.ndarray) -> LineCollection:
    values, vectors = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, 33)
    circle = np.sqrt(2 * np.log(2)) * np.array([np.cos(angles), np.sin(angles)])
    paths = points[:, :, None] + vectors * np.sqrt(values.clip(0))[:, None] @ circle
    return LineCollection(list(paths.transpose(0, 2, 1)), colors=canvas.FAINT, lw=0.6, zorder=0.2)


def _scatter(axes: Axes, points: np.ndarray, n: int, **style: object) -> PathCollection:
    size = float(np.clip(8000 / n, 4, 36))
    return axes.scatter(*points.T, s=size, edgecolors="white", linewidths=size / 90, **style)  # type: ignore[arg-type,misc]


def _by_level(axes: Axes, points: np.ndarray, column: pd.Series) -> None:
    levels = covariates.commonest_levels(column, covariates.MOST_LEVELS)
    codes, n = levels.get_indexer(column), len(points)
    labels = [canvas.short(canvas.value_label(level)) for level in levels]
    handles = [
        _scatter(axes, points[codes == code], n, color=colour, marker=marker)
        for code, colour, marker in zip(range(len(levels)), cycle(canvas.PALETTE), cycle(MARKERS))
    ]
    if (codes < 0).any():
        handles.append(_scatter(axes, points[codes < 0], n, color=canvas.FAINT, zorder=0.5))
        labels.append("other or unknown" if column.nunique() > len(levels) else "unknown")
    canvas.add_legend(axes, handles, labels, canvas.short(column.name))


def _by_value(figure: Figure, axes: Axes, points: np.ndarray, column: pd.Series) -> None:
    values, label = canvas.on_axis(column), canvas.short(column.name)
    known = np.isfinite(values)
    coloured = _scatter(axes, points[known], len(points), c=values[known], cmap="viridis")
    if not known.all():
        _scatter(axes, points[~known], len(points), color=canvas.FAINT, zorder=0.5)
        label += " (grey: unknown)"
    bar = figure.colorbar(coloured, shrink=0.7, aspect=25)
    canvas.tidy_colorbar(bar, label)
    if covariates.is_dates(column):
        canvas.show_dates(bar.ax.yaxis)
