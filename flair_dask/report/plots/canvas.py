"""What all figures share: colours, a title and a note, and labels that stay plain text."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from PIL import Image

from flair_dask.analyses.core.stored import StoredFit

# Red for positive and blue for negative, as in the paper: the ends of ColorBrewer's RdBu.
POSITIVE, NEGATIVE = "#b2182b", "#2166ac"
INK, MUTED, FAINT = "#222222", "#666666", "#cccccc"
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")

WIDTH = 8.0
SMALL = 8
LETTER_WIDTH = 0.06
DPI = 180
NOTE_LETTERS = 126
LONGEST_LABEL = 32
# For any text that holds a user's names, in which $ and _ are not mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class FitPlots:
    """The base of each topic's figures. `Plots` inherits from all of those."""

    def __init__(self, fit: StoredFit) -> None:
        self._opened = fit

    @property
    def _fit(self) -> StoredFit:
        self._opened.check_current()
        return self._opened


class Grid:
    """So many panels, in rows. Only those at the left and the lower edge label their axes."""

    def __init__(self, panels: int, most_across: int = 3) -> None:
        self.panels, self.across = panels, min(panels, most_across)
        self.down = math.ceil(panels / self.across)

    def is_left(self, panel: int) -> bool:
        return panel % self.across == 0

    def is_lowest(self, panel: int) -> bool:
        return panel + self.across >= self.panels

    def add(self, figure: Figure, panel: int, xlabel: str, ylabel: str, **options: Any) -> Axes:
        axes = figure.add_subplot(self.down, self.across, panel + 1, **options)
        xlabel = xlabel if self.is_lowest(panel) else ""
        return tidy(axes, xlabel, ylabel if self.is_left(panel) else "")


class NotebookFigure(Figure):
    """A notebook shows a plain figure only once pyplot has chosen its backend."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return png(self), {"width": round(100 * self.get_figwidth())}


def png(figure: Figure) -> bytes:
    """`savefig` would draw it twice, and compress a needless alpha channel."""
    image, canvas, dpi = io.BytesIO(), figure.canvas, figure.dpi
    try:
        figure.set_dpi(DPI)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    finally:
        figure.set_canvas(canvas)
        figure.set_dpi(dpi)
    Image.frombytes("RGBA", size, pixels).convert("RGB").save(image, "png", dpi=(DPI, DPI))
    return image.getvalue()


def new_figure(title: str, note: str, height: float) -> Figure:
    figure = NotebookFigure((WIDTH, height))
    figure.set_layout_engine("compressed", h_pad=0.08, w_pad=0.06)
    figure.suptitle(title, x=0.01, ha="left", size=12, weight="bold", **LITERAL)
    wrapped = textwrap.fill(note, NOTE_LETTERS)
    figure.supxlabel(wrapped, x=0.01, ha="left", size=SMALL, color=MUTED, **LITERAL)
    return figure


def tidy(axes: Axes, xlabel: str = "", ylabel: str = "") -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(MUTED)
    axes.tick_params(which="both", labelsize=SMALL, color=MUTED)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(SMALL)
    axes.grid(False)
    axes.set_xlabel(xlabel, size=SMALL + 1, **LITERAL)
    axes.set_ylabel(ylabel, size=SMALL + 1, **LITERAL)
    return axes


def set_heading(axes: Axes, heading: str, size: int = SMALL + 1) -> None:
    axes.set_title(heading, loc="left", size=size, **LITERAL)


def tidy_colorbar(bar: Colorbar, label: str = "") -> None:
    bar.set_label(label, size=SMALL + 1, **LITERAL)
    bar.ax.tick_params(labelsize=SMALL, length=0)
    bar.ax.spines[:].set_visible(False)


def dots(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str = MUTED) -> None:
    """Behind the lines, and fainter and smaller the more there are."""
    weight = float(np.clip(20 / np.sqrt(max(len(x), 1)), 0.3, 1))
    style: dict[str, Any] = {"alpha": 0.55 * weight, "lw": 0, "zorder": 0.5, "rasterized": True}
    axes.scatter(x, y, 12 * weight, colour, **style)


def add_legend(axes: Axes, handles: Sequence[Artist], labels: Sequence[str], title: str) -> None:
    # Labels are set afterwards, because matplotlib drops those that start with an underscore.
    legend = axes.legend(
        handles,
        [" "] * len(handles),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        alignment="left",
        frameon=False,
        fontsize=SMALL,
    )
    legend.get_title().set(size=SMALL + 1, **LITERAL)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)


def label_columns(axes: Axes, places: Any, names: Sequence[object], room: int) -> float:
    """Put names under the axes, rotated if together they are longer than `room` letters.

    Returns the inches of height that the rotation takes.
    """
    labels = [short(name) for name in names]
    axes.set_xticks(places, labels, **LITERAL)
    longest = max(map(len, labels))
    if (longest + 1) * len(labels) <= room:
        return 0
    crowded = len(labels) > room / 5
    for label in axes.get_xticklabels():
        label.set(rotation=90 if crowded else 35, ha="right", rotation_mode="anchor")
        label.set(va="center" if crowded else "top", size=SMALL - crowded)
    return LETTER_WIDTH * longest * (1 if crowded else 0.6)


def make_taller(figure: Figure, inches: float) -> None:
    figure.set_figheight(figure.get_figheight() + inches)


def show_dates(axis: Axis) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def short(name: object, longest: int = LONGEST_LABEL) -> str:
    """One printable line, cut in the middle, since a design column ends with its level."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) <= longest:
        return text
    return f"{text[: longest // 2]}…{text[-((longest - 1) // 2) :]}"


def sign_colours(is_above: Any, is_below: Any) -> list[str]:
    return np.select([is_above, is_below], [POSITIVE, NEGATIVE], MUTED).tolist()


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def on_axis(column: pd.Series) -> np.ndarray:
    """Dates become matplotlib's day numbers, and what is missing NaN."""
    if column.dtype.kind == "M":
        return dates.date2num(column.dt.tz_localize(None).to_numpy())
    return column.to_numpy(np.float64, na_value=np.nan)


def value_label(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return value.date().isoformat()
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def shown_columns(fit: StoredFit) -> slice:
    """The intercept is no response, and is shown only when there is nothing else."""
    return slice(min(1, fit.q - 1), None)
