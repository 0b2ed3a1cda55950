"""Warnings about a fit. Each says what to do."""

from flair_dask.results.stored import StoredFit

FEW_SPECIES = 200
FEW_SAMPLES_PER_PARAMETER = 10


def fitting_cautions(fit: StoredFit) -> list[str]:
    """Signs that the fit should be run again."""
    cautions = []
    rounds = len(fit.attributes["history"])
    if not fit.attributes["converged"] and rounds >= fit.options["max_rounds"]:
        cautions.append(
            f"The fit did not converge in {rounds} rounds. Raise --max-rounds and fit again."
        )
    elif not fit.attributes["converged"]:
        cautions.append(
            f"The fit did not converge: it stopped at round {rounds} because the next lowered the "
            "objective. If it uses a taxonomy, compare with --no-taxonomy in 'flair-dask cv'."
        )
    if fit.options["k"] is None and fit.k == fit.options["k_max"]:
        cautions.append(
            f"The chosen k is k_max = {fit.k}, so the data may support more factors. "
            "Raise --k-max, or compare values of k with 'flair-dask cv'."
        )
    return cautions


def all_cautions(fit: StoredFit) -> list[str]:
    cautions = fitting_cautions(fit) + fit.attributes["cautions"]
    rare = fit.attributes["rare_species"] / fit.p
    if rare > 0.5 and not fit.is_pooled:
        cautions.append(
            f"{rare:.0%} of the species are seen at most twice. The published prior overfits "
            "them, and their intervals cannot be trusted. Use --prior pooled, which borrows "
            "strength from the community, or drop them with --min-presences."
        )
    elif rare > 0.5:
        cautions.append(
            f"{rare:.0%} of the species are seen at most twice. Their estimates mostly restate "
            "the community's, and the intervals of their associations are too short. "
            "Do not read much into any one of them."
        )
    if fit.is_pooled:
        cautions.append(
            "Under the pooled prior, intervals for a species' own latent variance (the diagonal "
            "of the covariance) are too short. Use the published prior if you need those."
        )
    if fit.p <= FEW_SPECIES and fit.options["calibration"] == "entrywise":
        cautions.append(
            f"With {fit.p} species the factors are themselves uncertain, and intervals for "
            "associations can be too short. --calibration rho is the cautious choice."
        )
    if fit.n < FEW_SAMPLES_PER_PARAMETER * (fit.q + fit.k):
        cautions.append(
            f"Each species has {fit.q + fit.k} parameters and only {fit.n} samples, so the prior "
            "weighs heavily and intervals are approximate. Fewer terms or a smaller k would help."
        )
    if fit.options["calibration"] == "none":
        cautions.append(
            "Without calibration the intervals are too short. Use --calibration entrywise."
        )
    return cautions
