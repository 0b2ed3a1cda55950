"""The methods of `Fit` that say how species, taxa and the community respond to covariates."""

import pandas as pd

from flair_dask.analyses import tables
from flair_dask.analyses.core.stored import Selection, as_slice
from flair_dask.analyses.responses import discoveries
from flair_dask.options import PartName
from flair_dask.results.estimates import FitEstimates


class FitResponses(FitEstimates):
    def coefficients(self, species: Selection | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each species' response to each covariate, with intervals.

        An estimate is the change in log odds (or probit units) for one unit of the covariate. To
        list the species that respond, use `discoveries`, which allows for the number of tests.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask; by default every species.
        level
            The level of the intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each `species` and `covariate`, with `estimate`, `sd`, `lower`, `upper` and
            `prob_positive`, the posterior probability that the coefficient is above zero.

        Examples
        --------
        >>> fit.coefficients("species_22")[["covariate", "estimate", "lower", "upper"]].round(1)
           covariate  estimate  lower  upper
        0  Intercept       ...
        1         x1       ...
        2         x2       0.9    ...
        """
        return tables.coefficients(self._stored, as_slice(self._stored.positions(species)), level)

    def discoveries(
        self,
        term: str | None = None,
        *,
        fdr: float = 0.05,
        compare: tuple[object, object] | None = None,
        part: PartName = "presence",
    ) -> pd.DataFrame:
        """The species that respond, at this false discovery rate within each term.

        A species is tested if it has five presences and five absences. The test removes the
        influence of the prior, so `estimate` is not shrunk as that of `coefficients` is. A term
        that is part of an interaction is tested by its mean effect over the samples.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term. A term of several
            columns gets one joint test, and has no `estimate`.
        fdr
            The share of each term's list that may be false. 1 gives every tested species.
        compare
            Two levels of the factor `term`. The estimate is the first minus the second.
        part
            "presence", or with `abundance=True` also "abundance" or "either". A test of abundance
            needs no absences, and estimates a log fold change against the typical species.
            "either" combines a species' two tests, and adds the `part` that its estimate is of.

        Returns
        -------
        pandas.DataFrame
            `species`, `term`, `estimate`, `sd`, `p_value` and `q_value`, the strongest of each term
            first. With a taxonomy, `taxon` is the lowest named one.

        Examples
        --------
        >>> found = fit.discoveries("x2")
        >>> found.loc[0, "species"]
        'species_22'
        >>> len(fit.discoveries("x2", fdr=1))
        40
        """
        return discoveries.discoveries(self._stored, term, fdr, compare, part)

    def terms(self, fdr: float = 0.05, part: PartName = "presence") -> pd.DataFrame:
        """Test whether the community responds to each term of the formula.

        Parameters
        ----------
        fdr
            The false discovery rate at which species are counted as `discovered`, and the level
            at which the community has `changed`.
        part
            "presence", "abundance" or "either", as for `discoveries`. With "either", `explained`
            and `p_richness` are those of presence.

        Returns
        -------
        pandas.DataFrame
            A row for each `term`, with its `width` in columns and the community's `p_value`. The
            counts of species are `tested`, `too_rare` to test, and `discovered`. For a term of one
            column the last are split into `up` and `down`. `changed` says in words what responds,
            and `explained` is the term's share of the variation in composition. `p_richness`,
            `p_composition` and `p_species` are the parts of the test. A fit that does not hold
            its presences has only the last: see `upgrade`. `caution` is empty unless something
            else may explain the result, or the design is too small to show one.

        Examples
        --------
        >>> fit.terms()[["term", "tested", "too_rare"]]
          term  tested  too_rare
        0   x1      40         0
        1   x2      40         0
        """
        return discoveries.terms(self._stored, fdr, part)

    def taxon_responses(
        self,
        term: str | None = None,
        *,
        rank: str | None = None,
        fdr: float = 0.05,
        compare: tuple[object, object] | None = None,
        joint: bool = False,
        part: PartName = "presence",
    ) -> pd.DataFrame:
        """The taxa whose mean response differs from that of the other species.

        Rare species count too. The fit needs a taxonomy.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term.
        rank
            A rank of the taxonomy; by default family and genus.
        fdr
            The false discovery rate within each rank and column. 1 gives every tested taxon.
        compare
            Two levels of the factor `term`. The response is the first minus the second.
        joint
            Give a term of several columns one test, with no estimate, in place of a test for each
            column. The term "season" always gets that.
        part
            "presence", "abundance" or "either", as for `discoveries`.

        Returns
        -------
        pandas.DataFrame
            `rank`, `taxon`, `covariate`, its `species`, `presences` and mean `estimate`, and
            its `difference` from the rest with that difference's `sd`, `p_value` and `q_value`.
            A joint test of a `season` term adds the taxon's `peak_date`, the same as a `peak_day`
            of the year, and the `season_days` on which its odds are at least half of the peak's.
            Their 95% limits are `peak_lower`, `peak_upper`, `season_lower` and `season_upper`.

        Examples
        --------
        >>> genera = fit.taxon_responses("x2", rank="genus", fdr=1)
        >>> sorted(genera["taxon"])
        ['Amanita', 'Lactarius', 'Limacella', 'Russula']
        """
        from flair_dask.analyses.responses.taxon_responses import taxon_responses

        return taxon_responses(self._stored, term, rank, fdr, compare, joint, part)

    def trait_effects(self, level: float = 0.95) -> pd.DataFrame:
        """How one unit of each trait shifts a species' response to each covariate.

        Parameters
        ----------
        level
            The level of the intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each `trait` and `covariate`, with `estimate`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> fit.trait_effects()[["trait", "covariate"]]
                trait  covariate
        0  spore_size  Intercept
        1  spore_size         x1
        2  spore_size         x2
        """
        return tables.trait_effects(self._stored, level)
