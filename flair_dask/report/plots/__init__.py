"""`Plots`: the figures of a fit. Each topic's module holds its methods and draws them."""

from flair_dask.report.plots.associations import AssociationPlots
from flair_dask.report.plots.checks import CheckPlots
from flair_dask.report.plots.curves import CurvePlots
from flair_dask.report.plots.discoveries import DiscoveryPlots
from flair_dask.report.plots.diversity import DiversityPlots
from flair_dask.report.plots.maps import MapPlots
from flair_dask.report.plots.responses import ResponsePlots


class Plots(
    CheckPlots,
    MapPlots,
    DiversityPlots,
    CurvePlots,
    AssociationPlots,
    ResponsePlots,
    DiscoveryPlots,
):
    """Figures of a fit, as `fit.plot`. Each method returns a matplotlib figure.

    The figures do not belong to pyplot, so they need no closing. Save one with `savefig`.
    `species` takes names or positions; a note under each figure says which it shows.

    Examples
    --------
    >>> figure = fit.plot.responses()
    >>> title = figure.suptitle("Soil fungi")
    >>> figure.savefig("fungi.pdf")
    """
