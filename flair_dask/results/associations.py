"""The methods of `Fit` on the latent factors: associations, and their share of the variance."""

from typing import TYPE_CHECKING

import pandas as pd

from flair_dask.analyses import arrays
from flair_dask.analyses.core.stored import Selection
from flair_dask.results.estimates import FitEstimates

if TYPE_CHECKING:
    import xarray as xr

    from flair_dask.analyses.checks.partition import TermGroups


class FitAssociations(FitEstimates):
    def covariance(
        self, species: Selection, level: float = 0.95, *, term: str | None = None
    ) -> "xr.Dataset":
        """The residual covariance ΛΛᵀ between species, on the scale of the linear predictor.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask, of up to 6,688 species.
        level
            The level of the intervals, between 0 and 1.
        term
            With group, space or time terms, one part of the covariance: a term's name, such as
            "site" for the associations among sites, or "within" for those that no term explains.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`, each as (species, other).

        Examples
        --------
        >>> fit.covariance([0, 1, 2], term="within")["mean"].shape
        (3, 3)
        """
        from flair_dask.analyses.associations import matrix

        return matrix(self._stored, species, level, scaled=False, term=term)

    def correlation(
        self, species: Selection, level: float = 0.95, *, term: str | None = None
    ) -> "xr.Dataset":
        """The residual correlation between species: `covariance`, scaled to a unit diagonal.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask, of up to 6,688 species.
        level
            The level of the intervals, between 0 and 1.
        term
            With group, space or time terms, one part of the associations, as for `covariance`.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`, each as (species, other).

        Examples
        --------
        >>> fit.correlation(["species_0", "species_6"])["mean"].values.round(1)
        array([[1. , 0.9],
               [0.9, 1. ]])
        """
        from flair_dask.analyses.associations import matrix

        return matrix(self._stored, species, level, scaled=True, term=term)

    def partners(
        self, species: str | int, top: int = 10, level: float = 0.95, *, term: str | None = None
    ) -> pd.DataFrame:
        """Search all species for those that one species occurs with, and those that it avoids.

        Parameters
        ----------
        species
            One name or position.
        top
            How many positive correlations to list, and how many negative ones.
        level
            The level of the intervals, between 0 and 1.
        term
            With group, space or time terms, one part of the associations, as for `covariance`.

        Returns
        -------
        pandas.DataFrame
            `species`, `other`, the residual `correlation`, `lower` and `upper`, from the most
            positive correlation down.

        Examples
        --------
        >>> fit.partners("species_0", top=1)[["other", "correlation"]].round(1)
                other  correlation
        0   species_6          0.9
        1  species_29         -0.9
        """
        from flair_dask.analyses.associations import partners

        return partners(self._stored, species, top, level, term)

    def pairs(
        self,
        species: Selection,
        level: float = 0.95,
        *,
        term: str | None = None,
        fdr: float | None = None,
    ) -> pd.DataFrame:
        """The residual correlation of every pair among some species, as a table.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask, of up to 4,096 species.
        level
            The level of the intervals, between 0 and 1.
        term
            With group, space or time terms, one part of the associations, as for `covariance`.
        fdr
            Keep only the pairs that pass at this false discovery rate. 1 keeps all.

        Returns
        -------
        pandas.DataFrame
            `species`, `other`, `correlation`, `lower` and `upper`, from the most positive
            correlation down. With `fdr`, also `p_value` and `q_value`.

        Examples
        --------
        >>> fit.pairs([0, 1, 2])[["species", "other"]]
             species      other
        0  species_0  species_1
        1  species_1  species_2
        2  species_0  species_2
        """
        from flair_dask.analyses.associations import pairs

        return pairs(self._stored, species, level, term, fdr)

    def variance_partition(
        self, groups: "TermGroups | None" = None, *, scaled: bool = False
    ) -> "xr.DataArray":
        """Split the variance of each species' linear predictor among the terms and the factors.

        Covariance between terms is shared in proportion to the terms' own variances. What chance
        alone would give a term is taken off.

        Parameters
        ----------
        groups
            Terms to add up under one name, as in `{"effort": "days + reads"}`.
        scaled
            Make each species' shares add up to its Tjur R², and not to 1.

        Returns
        -------
        xarray.DataArray
            Lazy (species, term) shares, which add up to 1. The factors' share is named "latent".

        Examples
        --------
        >>> shares = fit.variance_partition().mean("species").to_pandas()
        >>> list(shares.index)
        ['x1', 'x2', 'group', 'latent']
        >>> fit.variance_partition({"soil": "x1 + x2"}, scaled=True)["term"].values.tolist()
        ['soil', 'group', 'latent']
        """
        return arrays.variance_shares(self._stored, groups, scaled)
