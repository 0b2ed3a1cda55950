"""`Fit`: the public interface to a finished fit store.

It inherits its analyses from a class for each topic. A method reads its arguments and calls one
function below, which it imports on first use if that is slow, so that a summary stays quick.
"""

from typing import TYPE_CHECKING, Any

from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.options import PartName
from flair_dask.printing import printable
from flair_dask.progress.tracking import Progress
from flair_dask.report import summary
from flair_dask.results.associations import FitAssociations
from flair_dask.results.predictions import FitPredictions
from flair_dask.results.responses import FitResponses
from flair_dask.stores.location import PathLike

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from flair_dask.ingestion.aliases import TableLike
    from flair_dask.report.plots import Plots


class Fit(FitPredictions, FitAssociations, FitResponses):
    """A fitted model, from `fit` or `open_fit`.

    Its arrays are lazy xarray objects: their values are read when you use them, but their labels,
    such as every species' name, are held in memory. Wherever a method takes `species`, give a
    name, a position, a list of either, a slice of positions, or a boolean mask. The name of a taxon
    that has only one species will do too. A `term` may be named by its covariate or its function,
    such as "days" for `log(days)`, as long as only one term could be meant.

    A `Fit` can be pickled and copied. The copy reads the same store, and has no Dask client.

    Examples
    --------
    >>> fit.beta.sel(covariate="x2").shape
    (40,)
    >>> list(fit.dependence.index)
    ['group']
    """

    def sample(
        self,
        draws: int,
        *,
        client: "Client | str | None" = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool = True,
    ) -> "xr.Dataset":
        """Add posterior draws to the store. Earlier draws do not change.

        Parameters
        ----------
        draws
            How many draws the store should hold in all.
        client
            A Dask client or a scheduler's address. By default a local cluster is started.
        workers, memory_limit
            The number of local worker processes, and each one's limit, such as "2GB".
        progress
            Report on standard error.

        Returns
        -------
        xarray.Dataset
            The new `posterior`.

        Examples
        --------
        >>> fit.sample(150).sizes["draw"]
        150
        """
        from flair_dask.fitting.draws import add_draws
        from flair_dask.runtime.cluster import Resources

        resources = Resources(client, workers, memory_limit)
        add_draws(self._stored.location, draws, resources, progress)
        self._opened = StoredFit(self._opened.location, self._opened.placement)
        return self.posterior

    def upgrade(
        self,
        table: "TableLike",
        *,
        client: "Client | str | None" = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool = True,
        **read_options: Any,
    ) -> None:
        """Add the presences to an earlier fit that lacks them, without fitting it again.

        The estimates do not change, and a fit that already holds its presences is left as it is.
        Whoever is then given the store is also given the presences.

        Parameters
        ----------
        table
            The table or survey that was fitted. It is checked against the fit.
        client
            A Dask client or a scheduler's address. By default a local cluster is started.
        workers, memory_limit
            The number of local worker processes, and each one's limit, such as "2GB".
        progress
            Report on standard error.
        **read_options
            The options that the table was read with, as for `ingest`.

        Returns
        -------
        None
            The store is changed in place.

        Examples
        --------
        >>> fd.open_fit("fit.zarr").upgrade(survey)
        """
        from flair_dask.fitting.upgrading import add_presences
        from flair_dask.runtime.cluster import Cluster

        with (
            Progress.opened(progress) as report,
            Cluster.opened(client, workers, memory_limit, report) as cluster,
        ):
            add_presences(self._stored.location, table, cluster, read_options)
        self._opened = StoredFit(self._opened.location, self._opened.placement)

    def export(
        self,
        path: PathLike,
        what: str = "coefficients",
        *,
        species: Selection | None = None,
        level: float = 0.95,
        overwrite: bool = False,
        term: str | None = None,
        fdr: float | None = None,
        compare: tuple[object, object] | None = None,
        top: int | None = None,
        rank: str | None = None,
        joint: bool = False,
        taxon: bool = False,
        part: PartName = "presence",
    ) -> None:
        """Write a table of results to a file, without holding all of it in memory.

        In a CSV file, text that a spreadsheet would run as a formula gets an apostrophe in front.

        Parameters
        ----------
        path
            The file to write. Its name ends in .csv or .parquet.
        what
            "coefficients", "species" (counts, status and taxonomy), "loadings", "factors",
            "variance", "traits", "discoveries", "terms", "taxa", "partners", "pairs" or "edges".
            The last is a network for Cytoscape or igraph, by default of the 150 commonest species.
            Also "fitted", "scores", "community", "groups" (`dependence`) and "random_effects".
        species
            Names, positions, a slice or a mask; by default every species. "partners" and "pairs"
            need it, and "discoveries", "terms" and "taxa" do not take it.
        level
            The level of the intervals, between 0 and 1.
        overwrite
            Replace a file at `path`.
        term
            For "discoveries" and "taxa", the term to test. For "partners", "pairs" and "edges",
            one part of the associations, as for `covariance`.
        fdr
            The false discovery rate, for "discoveries", "terms", "taxa" and "edges"; by default
            0.05. It applies to "pairs" only if it is given.
        compare
            For "discoveries" and "taxa", two levels of the factor `term`.
        top
            For "partners", how many of each sign to list for each species; by default 10.
        rank, joint
            For "taxa", as for `taxon_responses`.
        taxon
            Add each species' lowest named `taxon`, to a table that has a row for each species.
        part
            "abundance" for that part's "coefficients", "fitted", "variance", "traits",
            "random_effects", "discoveries", "terms" or "taxa". The last three also take "either".

        Returns
        -------
        None
            The file appears once it is whole.

        Examples
        --------
        >>> fit.export("coefficients.parquet")
        >>> fit.export("partners.csv", "partners", species="species_0", top=3)
        >>> len(pd.read_csv("partners.csv"))
        6
        """
        from flair_dask.report.export import export

        options = {"species": species, "level": level, "term": term, "fdr": fdr, "compare": compare}
        options |= {"top": top, "rank": rank, "joint": joint, "taxon": taxon, "part": part}
        export(self._stored, path, what, overwrite, options)

    def to_arviz(self, species: Selection | None = None) -> Any:
        """Load the stored posterior draws for ArviZ. It needs the `arviz` extra.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask; by default all. Their draws may take up to 2 GiB.

        Returns
        -------
        arviz.InferenceData
            Its `posterior` has `beta` and `loadings`. With a version of ArviZ that uses
            `xarray.DataTree` in place of `InferenceData`, it is a `DataTree`.

        Examples
        --------
        >>> fit.to_arviz([0, 1]).posterior["beta"].dims
        ('chain', 'draw', 'species', 'covariate')
        """
        from flair_dask.report.export import to_arviz

        return to_arviz(self._stored, species)

    @property
    def plot(self) -> "Plots":
        """Figures, such as `fit.plot.responses()`. Each method returns its matplotlib figure."""
        from flair_dask.report.plots import Plots

        return Plots(self._stored)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page: summary, warnings, figures and options.

        Parameters
        ----------
        path
            The file to write.
        overwrite
            Replace a file at `path`.

        Returns
        -------
        None
            The file appears once it is whole.

        Examples
        --------
        >>> fit.report("report.html")
        """
        from flair_dask.report.page import write_report

        write_report(self._stored, path, overwrite)

    def summary(self) -> str:
        """Describe the fit: size, k, convergence, flagged species, discoveries and warnings.

        Returns
        -------
        str
            Text to print.

        Examples
        --------
        >>> print(fit.summary())
        FLAIR fit
          size     120 samples × 40 species, ...
          formula  ~ x1 + x2 + (1 | group)
          ...
        """
        return printable(summary.as_text(self._stored))

    def __repr__(self) -> str:
        stored = self._opened
        return printable(
            f"<Fit of {stored.n:,} samples × {stored.p:,} species, k = {stored.k}, at {self.path}>"
        )

    def _repr_html_(self) -> str:
        return summary.as_html(self._stored)
