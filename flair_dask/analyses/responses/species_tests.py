"""Testing every species that is common enough, with each hypothesis's q-values."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from flair_dask.analyses.core.blocks import Block, blocks_within_memory, map_species
from flair_dask.analyses.core.spool import Spool
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.responses.evidence import (
    FEWEST_PRESENCES,
    Evidence,
    evidence,
    relative_loadings,
    wald_test,
    why_no_tests,
)
from flair_dask.analyses.responses.hypotheses import Hypothesis
from flair_dask.analyses.responses.units import least_p_value
from flair_dask.errors import FlairError
from flair_dask.kernels.inference import meta_analysis
from flair_dask.kernels.inference.hypotheses import q_value_bands, q_values
from flair_dask.stores import fit_schema

# `size` is the sd, over the samples, of what the term adds to z. It is signed unless joint.
# `wald_p` may lie below what the design allows. It ranks the species whose p-values tie there.
RESULT = np.dtype(
    [
        ("position", "i8"),
        *((name, "f8") for name in ("estimate", "sd", "size", "wald_p", "p_value", "q_value")),
    ]
)
# Of both parts together. The estimate is that of the part with the smaller p-value.
EITHER = np.dtype([*RESULT.descr, ("is_abundance", "i8")])


class Results(Spool):
    """One hypothesis's results for the tested species, in their order. Iterate for its parts."""

    def __init__(self, hypothesis: Hypothesis, record: np.dtype = RESULT) -> None:
        super().__init__(record)
        self.hypothesis, self.blocks = hypothesis, list[slice]()

    def find_q_values(self) -> None:
        if len(self.parts) == 1:
            (whole,) = self
            whole["q_value"] = q_values(whole["p_value"])
            self.write(0, whole)
            return
        for p_values, found in q_value_bands(lambda: (part["p_value"] for part in self)):
            for span in self.parts:
                part = self.read(span)
                inside = (p_values[0] <= part["p_value"]) & (part["p_value"] <= p_values[-1])
                part["q_value"][inside] = found[p_values.searchsorted(part["p_value"][inside])]
                self.write(span.start, part)

    def strongest(self, count: int, fdr: float = 1) -> np.ndarray:
        """At most that many, by rising p-value."""
        best = np.zeros(0, self.record)
        for part in self:
            is_candidate = part["q_value"] <= fdr
            if count < len(part):
                is_candidate &= part["wald_p"] <= np.partition(part["wald_p"], count)[count]
            best = np.concatenate([best, part[is_candidate]])
            best = best[np.argsort(best["wald_p"], kind="stable")[:count]]
        return best


def smaller_of_two(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The p-value of two tests, 1 − (1 − min p)². Where one is NaN, the other stands alone."""
    least = np.fmin(first, second)
    return np.where(np.isnan(first + second), least, least * (2 - least))


def in_either(presence: Results, abundance: Results) -> Results:
    """A species that is tested in one part alone keeps that test."""
    both = Results(presence.hypothesis, EITHER)
    for spans in zip(presence.blocks, abundance.blocks, strict=True):
        parts = [each.read(span) for each, span in zip((presence, abundance), spans, strict=True)]
        records = np.empty(sum(map(len, parts)), EITHER)
        records[list(RESULT.names or ())] = np.concatenate(parts)
        records["is_abundance"] = np.arange(len(records)) >= len(parts[0])
        records = records[np.lexsort((records["wald_p"], records["position"]))]
        _, clearer, tests = np.unique(records["position"], return_index=True, return_counts=True)
        records = records[clearer]
        for name in ("wald_p", "p_value"):
            records[name] = smaller_of_two(records[name], np.where(tests > 1, 1, np.nan))
        both.append(records)
    both.find_q_values()
    return both


class KeptEvidence:
    """The tested species' evidence, so that the sums over taxa need not compute it again.

    Iterate for each block's. The `moments` tell how much the true responses vary among species.
    """

    def __init__(self, hypotheses: list[Hypothesis]) -> None:
        self.hypotheses = hypotheses
        self.moments = [meta_analysis.WeightedSums.empty(each.size) for each in hypotheses]
        fields = [
            (f"{part} {number}", "f8", (each.size,) * axes)
            for number, each in enumerate(hypotheses)
            for axes, part in enumerate(Evidence._fields, 1)
        ]
        self._spool, self._blocks = Spool(np.dtype(fields)), list[slice]()

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._spool.read, self._blocks)

    @property
    def record(self) -> np.dtype:
        return self._spool.record

    def append(self, records: np.ndarray, moments: list[meta_analysis.WeightedSums]) -> None:
        self._blocks.append(self._spool.append(records))
        self.moments = [a.plus(b) for a, b in zip(self.moments, moments, strict=True)]


def evidence_in(records: np.ndarray, number: int) -> Evidence:
    """Views of one hypothesis's fields, in records of `KeptEvidence`."""
    return Evidence(*(records[f"{part} {number}"] for part in Evidence._fields))


def run_tests(
    fit: StoredFit, hypotheses: list[Hypothesis], kept: KeptEvidence | None = None
) -> list[Results]:
    """One pass over the species, which also fills `kept`."""
    found = [*map(Results, hypotheses)]
    if not (found or kept):
        return found
    if reason := why_no_tests(fit):
        raise FlairError(reason)
    keeping = (kept.hypotheses, kept.record) if kept else ([], np.dtype([]))
    at_once = blocks_within_memory(fit, len(found) * RESULT.itemsize + keeping[1].itemsize)
    floors = [least_p_value(fit, each) for each in hypotheses]
    task = partial(_test_block, hypotheses, *keeping)
    for block in map_species(fit, "tests", task, at_once=at_once):
        for results, part, floor in zip(found, block.results, floors, strict=True):
            part["p_value"] = np.maximum(part["wald_p"], floor)
            results.blocks.append(results.append(part[~np.isnan(part["p_value"])]))
        if kept:
            kept.append(block.kept, block.moments)
    for results in found:
        results.find_q_values()
    return found


class _Tested(NamedTuple):
    results: np.ndarray
    kept: np.ndarray
    moments: list[meta_analysis.WeightedSums]


def _test_block(
    hypotheses: list[Hypothesis], to_keep: list[Hypothesis], record: np.dtype, block: Block
) -> _Tested:
    fit, rows = (
        block.fit,
        np.flatnonzero(block.fit.evidence_counts(block.species) >= FEWEST_PRESENCES),
    )
    distinct = list(dict.fromkeys([*hypotheses, *to_keep]))
    each_evidence, widening = evidence(block, rows, distinct, is_for_tests=bool(hypotheses))
    found = dict(zip(distinct, each_evidence, strict=True))
    loadings, own = relative_loadings(block, rows), fit_schema.RESIDUAL_DOF
    dof = fit[own][block.species][rows] if fit.has(own) else None
    results = np.zeros((len(hypotheses), len(rows)), RESULT)
    results["position"] = block.positions[rows]
    for number, hypothesis in enumerate(hypotheses):
        estimate, covariance = found[hypothesis]
        wider = np.nan_to_num(widening[number], nan=1)[:, None, None]
        _fill(
            results[number], fit, hypothesis, Evidence(estimate, covariance * wider), loadings, dof
        )
        results["wald_p"][number, np.isnan(widening[number])] = np.nan
    kept = np.empty(len(rows), record)
    for number, hypothesis in enumerate(to_keep):
        for field, values in zip(evidence_in(kept, number), found[hypothesis], strict=True):
            field[...] = values
    return _Tested(
        results,
        kept,
        [meta_analysis.WeightedSums.of(*found[each], each.spread) for each in to_keep],
    )


def _fill(
    results: np.ndarray,
    fit: StoredFit,
    hypothesis: Hypothesis,
    found: Evidence,
    loadings: np.ndarray,
    residual_dof: np.ndarray | None,
) -> None:
    covariance, results["wald_p"] = wald_test(fit, hypothesis, found, loadings, residual_dof)
    variance = np.einsum("ja,ja->j", found.estimate @ hypothesis.spread, found.estimate)
    results["size"] = np.sqrt(variance.clip(0))
    if hypothesis.is_joint:
        results["estimate"] = results["sd"] = np.nan
    else:
        results["estimate"], results["sd"] = found.estimate[:, 0], np.sqrt(covariance[:, 0, 0])
        results["size"] *= np.sign(found.estimate[:, 0])
