"""Testing every species, a block at a time. The results wait on disk for their q-values."""

import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flair_dask.analyses.hypotheses import Hypothesis
from flair_dask.analyses.stored import StoredFit
from flair_dask.errors import FlairError
from flair_dask.kernels.inference.hypotheses import AgainstPrior, q_value_bands, wald_p_values
from flair_dask.model.calibration import Calibration
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import spans

FEWEST_PRESENCES = 5
ENTRIES_AT_ONCE = 2**21
IN_MEMORY = 2**22
# `size` is the sd, over the samples, of what the term adds to z. It is signed unless joint.
RESULT = np.dtype(
    [
        ("position", "i8"),
        *((name, "f8") for name in ("estimate", "sd", "size", "p_value", "q_value")),
    ]
)


@dataclass(frozen=True)
class Evidence:
    """What the data alone say of some species, for any hypothesis."""

    positions: np.ndarray
    against_prior: AgainstPrior
    loadings: np.ndarray
    calibration: Calibration

    def own(self, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray]:
        """The contrasts and their covariance, given the factors."""
        estimate, covariance = self.against_prior.unshrunk(hypothesis.columns)
        contrasts = hypothesis.contrasts
        return estimate @ contrasts.T, contrasts @ covariance @ contrasts.T

    def test(self, hypothesis: Hypothesis, design_covariance: np.ndarray) -> np.ndarray:
        (estimate, covariance), calibration = self.own(hypothesis), self.calibration
        contrasts = np.zeros((len(hypothesis.contrasts), calibration.layout.q))
        contrasts[:, hypothesis.columns] = hypothesis.contrasts
        shared = contrasts @ calibration.of_coefficients @ contrasts.T
        covariance += np.einsum("jt,tab->jab", calibration.strengths(self.loadings), shared)
        variances = np.einsum("jaa->ja", covariance)
        dof = calibration.beta_dof(self.loadings, variances, contrasts).min(axis=1)
        results = np.zeros(len(estimate), RESULT)
        results["position"], results["p_value"] = (
            self.positions,
            wald_p_values(estimate, covariance, dof),
        )
        standard = estimate @ np.linalg.pinv(contrasts).T
        results["size"] = np.sqrt(np.einsum("ja,ja->j", standard @ design_covariance, standard))
        if hypothesis.is_joint:
            results["estimate"] = results["sd"] = np.nan
        else:
            results["estimate"], results["sd"] = estimate[:, 0], np.sqrt(variances[:, 0])
            results["size"] *= np.sign(estimate[:, 0])
        return results


def evidence(fit: StoredFit, fewest: int) -> Iterator[Evidence]:
    """Of the species with at least that many presences, and as many absences."""
    if reason := fit.prior.why_untestable(fit.metadata):
        raise FlairError(reason)
    # A test needs the shared term, however the intervals are calibrated.
    stated = fit.calibration
    calibration = Calibration("entrywise", 1, fit.x, stated.to_user, fit.k, stated.dependence)
    for block in fit.blocks:
        presences, observed = (
            fit[each][block] for each in (survey_schema.PRESENCES, survey_schema.OBSERVED)
        )
        if not len(rows := np.flatnonzero(np.minimum(presences, observed - presences) >= fewest)):
            continue
        positions = block.start + rows
        theta, covariance = (
            fit.estimates.theta(block)[rows],
            fit[fit_schema.COVARIANCE].take(positions),
        )
        for part in spans(len(rows), max(ENTRIES_AT_ONCE // fit.layout.d**2, 1)):
            prior = fit.prior.of_species(
                fit.metadata, fit.location, positions[part], covariance[part]
            )
            against = AgainstPrior.of(theta[part], covariance[part], *prior, fit.layout.fixed)
            yield Evidence(positions[part], against, theta[part, fit.layout.latent], calibration)


class Results:
    """One hypothesis's results for the tested species, in their order. Iterate for its parts."""

    def __init__(self, hypothesis: Hypothesis) -> None:
        self.hypothesis, self.tested = hypothesis, 0
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._read, self._parts)

    def append(self, results: np.ndarray) -> None:
        self._write(self.tested, results)
        self.tested += len(results)

    def find_q_values(self) -> None:
        for p_values, q_values in q_value_bands(lambda: (part["p_value"] for part in self)):
            for span in self._parts:
                part = self._read(span)
                inside = (p_values[0] <= part["p_value"]) & (part["p_value"] <= p_values[-1])
                part["q_value"][inside] = q_values[p_values.searchsorted(part["p_value"][inside])]
                self._write(span.start, part)

    def strongest(self, count: int, fdr: float = 1) -> np.ndarray:
        """At most that many, by rising p-value."""
        best = np.zeros(0, RESULT)
        for part in self:
            best = np.r_[best, part[part["q_value"] <= fdr]]
            best = best[np.argsort(best["p_value"], kind="stable")[:count]]
        return best

    @property
    def _parts(self) -> list[slice]:
        return spans(self.tested, IN_MEMORY // RESULT.itemsize)

    def _read(self, span: slice) -> np.ndarray:
        self._file.seek(span.start * RESULT.itemsize)
        return np.frombuffer(
            self._file.read((span.stop - span.start) * RESULT.itemsize), RESULT
        ).copy()

    def _write(self, start: int, results: np.ndarray) -> None:
        self._file.seek(start * RESULT.itemsize)
        self._file.write(results.tobytes())


def run_tests(fit: StoredFit, hypotheses: list[Hypothesis]) -> list[Results]:
    found, covariance = [*map(Results, hypotheses)], np.atleast_2d(np.cov(fit.x.T, bias=True))
    for part in evidence(fit, FEWEST_PRESENCES) if found else ():
        for results in found:
            results.append(part.test(results.hypothesis, covariance))
    for results in found:
        results.find_q_values()
    return found
