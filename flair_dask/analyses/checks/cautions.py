"""Warnings about a fit. Each says what to do."""

from itertools import chain

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.stores import fit_schema

FEW_SPECIES = 200
FEW_SAMPLES_PER_PARAMETER = 10


def fitting_cautions(fit: StoredFit) -> list[str]:
    """Signs that the fit should be run again."""
    cautions = [*fit.metadata.ignored_groups]
    rounds = len(fit.metadata.history)
    if not fit.metadata.converged:
        cautions.append(
            f"The fit did not converge in {rounds} rounds. Raise --max-rounds and fit again."
        )
    if (part := fit.metadata.abundance) and not part.outcome.converged:
        cautions.append("The abundance part did not converge. Raise --max-rounds and fit again.")
    if fit.settings.k is None and fit.k == fit.settings.k_max:
        cautions.append(
            f"The chosen k is k_max = {fit.k}, so the data may support more factors. "
            "Raise --k-max, or compare values of k with 'flair-dask cv'."
        )
    return cautions


def all_cautions(fit: StoredFit) -> list[str]:
    cautions = fitting_cautions(fit) + fit.metadata.cautions
    cautions += fit.prior.cautions(fit.metadata)
    if fit.q > 1 and (remedy := fit.metadata.why_missing(fit_schema.Y.name)):
        cautions.append(
            "The community's p-values are Simes' test, which sees one strong species but misses "
            "many weak responses and a change in richness. The full test needs the presences. "
            + remedy
        )
    if fit.p <= FEW_SPECIES and fit.settings.calibration == "entrywise":
        cautions.append(
            f"With {fit.p} species the factors are themselves uncertain, and intervals for "
            "associations can be too short. "
            + (
                "Trust only those that lie well away from zero."
                if fit.metadata.dependence  # which ρ does not allow for
                else "--calibration rho is the cautious choice."
            )
        )
    if fit.n < FEW_SAMPLES_PER_PARAMETER * (fit.q + fit.k):
        cautions.append(
            f"Each species has {fit.q + fit.k} parameters and only {fit.n} samples, so the prior "
            "weighs heavily and intervals are approximate. Fewer terms or a smaller k would help."
        )
    if fit.settings.calibration == "rho" and fit.metadata.dependence:
        cautions.append(
            "The paper's ρ does not allow for samples that share their factor scores. Use "
            "--calibration entrywise."
        )
    if fit.settings.calibration == "none":
        cautions.append(
            "Without calibration the intervals are too short. Use --calibration entrywise."
        )
    return cautions


def every_warning(fit: StoredFit) -> list[str]:
    """Those about the samples' effort, and then `all_cautions`."""
    return [*chain(*fit.metadata.effort.cautions.values()), *all_cautions(fit)]
