"""What a summary or a report says of the tests, with each species' evidence computed once."""

from dataclasses import dataclass, replace

import pandas as pd

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.analyses.responses import discoveries, hypotheses, taxon_responses
from flair_dask.analyses.responses.discoveries import FDR
from flair_dask.analyses.responses.evidence import why_no_tests
from flair_dask.analyses.responses.species_tests import KeptEvidence, Results, run_tests


@dataclass(frozen=True)
class Findings:
    """For each term: its species' `results`, and a row of `terms`. `taxa` needs a taxonomy.

    They are of the presences, and `abundance` has the same for that part.
    """

    results: list[Results]
    terms: pd.DataFrame
    taxa: pd.DataFrame | None
    abundance: "Findings | None" = None

    @classmethod
    def of(cls, fit: StoredFit) -> "Findings | None":
        """None if the fit has nothing that can be tested."""
        if why_no_tests(fit) or not (terms := hypotheses.of_terms(fit)):
            return None
        found = cls._of_part(fit, terms)
        if not fit.metadata.abundance:
            return found
        return replace(found, abundance=cls._of_part(StoredAbundance(fit), terms))

    @classmethod
    def _of_part(cls, fit: StoredFit, terms: list[hypotheses.Hypothesis]) -> "Findings":
        terms = hypotheses.for_part(fit, terms)
        kept = KeptEvidence(terms) if fit.taxon_ranks else None
        results, taxa = run_tests(fit, terms, kept), None
        if kept and any(each.count for each in results):
            ranks = taxon_responses.chosen_ranks(fit, None)
            taxa = taxon_responses.from_evidence(fit, kept, ranks, FDR)
        return cls(results, discoveries.count_by_term(fit, results, FDR), taxa)

    @property
    def tested(self) -> int:
        return max(each.count for each in self.results)
