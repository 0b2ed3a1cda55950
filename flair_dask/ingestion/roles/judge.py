"""The one place that decides whether a row or column is counts, an annotation or in doubt.

A "line" here is a row or a column, whichever the axis is. A line is set aside if its name cannot be
a sample's or a species', if it is the exact sum of the others, or on two weaker signs together,
such as a name like `pH` over values unlike the counts. With only one weak sign the table is
refused, and the user decides. Each line gets a reason for setting it aside, or "" for counts.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.roles import naming
from flair_dask.ingestion.roles.evidence import (
    BLANK,
    Margins,
    Oddities,
    find_summaries,
    holds_only_text,
    repeats_covariate,
)
from flair_dask.ingestion.table import Reading
from flair_dask.options import option_text

MOST_ANNOTATIONS = 256  # on each side of the counts; values further in are not judged
ANNOTATIONS, IGNORED = "annotations", "asked"
_MEASUREMENTS, _COVARIATES = "measurements", "covariates"
_IGNORE = f" If one is not, name it in {option_text('ignore')}."
_KEEP = f" If one holds counts, name it in {option_text('keep')}."

Glance = Callable[[np.ndarray], np.ndarray]


@dataclass
class Axis:
    """The rows or the columns of one table."""

    table: str
    line: Literal["row", "column"]
    holds: Literal["samples", "species"]
    reading: Reading
    is_own_covariates: bool = False  # whether the table is also given as the covariates

    def protected(self, labels: np.ndarray) -> np.ndarray:
        """The lines that the user, or the covariates, say are counts."""
        kept, known = self.reading.kept.match(labels), self.reading.known_samples
        if self.holds == "species" or known is None:
            return kept
        return kept | pd.Index(labels, dtype=object).isin(known)

    def _covariates_among(
        self, labels: np.ndarray, keys: list[str], samples: pd.Index, glance: Glance
    ) -> np.ndarray:
        """The lines with both the name and the values of a covariate."""
        found, covariates = np.zeros(len(keys), bool), self.reading.covariate_names
        named = dict(zip(names.keys(covariates), covariates, strict=True))
        if self.holds == "samples" or named.keys().isdisjoint(keys):
            return found
        frame = self.reading.covariates_of(samples)
        is_named = pd.Index(keys, dtype=object).isin(named)
        for line, values in zip(np.flatnonzero(is_named), glance(is_named), strict=True):
            name = labels[line] if labels[line] in frame else named[keys[line]]
            # Programs make up names such as V1 and x1 for any table, so those prove nothing.
            least = 3 if re.fullmatch(r"[A-Za-z]\d+", name) else 0
            found[line] = name in frame and repeats_covariate(values, frame[name], least)
        is_all = {*named, *names.TOTALS}.issuperset(keys) and self.line == "column"
        self.is_own_covariates = is_all and 2 * found.sum() > len(found)
        return np.zeros_like(found) if self.is_own_covariates else found

    def first_reasons(self, labels: np.ndarray, samples: pd.Index, glance: Glance) -> np.ndarray:
        """Why each line is set aside wherever it stands; else "".

        `glance` gives the (line, sample) values of the lines in a mask, for these `samples`.
        """
        reasons = np.full(len(labels), "", object)
        keys = names.keys(labels)
        reasons[self._covariates_among(labels, keys, samples, glance)] = _COVARIATES
        if totals := set(names.TOTALS).intersection(keys):
            reasons[pd.Index(keys, dtype=object).isin(totals)] = "totals"
        if (reasons != "").any() or self.reading.kept:
            reasons[self.protected(labels)] = ""
        reasons[self.reading.ignored.match(labels) & ~self.reading.kept.match(labels)] = IGNORED
        return reasons

    def record(self, labels: np.ndarray, reasons: np.ndarray) -> np.ndarray:
        """Note what is set aside for the summary, and return which lines are counts."""
        is_count = reasons == ""
        for reason in dict.fromkeys(reasons[~is_count]):
            remedy = "" if reason in (ANNOTATIONS, IGNORED) else _KEEP
            heading = f"{self.line.capitalize()}s set aside as {reason}"
            self.reading.gather(heading, labels[reasons == reason], remedy)
        if self.is_own_covariates and not (self.reading.ignored or self.reading.kept):
            self._warn_of_doubtful_species(labels[is_count])
        return is_count

    def _warn_of_doubtful_species(self, labels: np.ndarray) -> None:
        siblings = naming.Series.among(labels, np.ones(len(labels), bool)).siblings
        if unsure := [label for label in labels[~siblings] if not naming.is_binomial(label)]:
            self.reading.warn(
                f"One table holds both the covariates and the counts, and {listing(unsure, 10)} "
                f"were read as species.{_IGNORE}"
            )

    def doubt(self, label: str, sign: str) -> FlairError:
        """The refusal of a line that shows one weak sign of not being counts."""
        if not label:
            return FlairError(
                f"A {self.line} of {self.table} has no id, and {sign}. Give it one, or remove it."
            )
        return FlairError(
            f"The {self.line} {label!r} of {self.table} may not be one of the {self.holds}: it "
            f"{sign}. Name it in {option_text('ignore')} to set it aside, or in "
            f"{option_text('keep')} if it holds counts."
        )


def judge_all(
    axis: Axis, labels: np.ndarray, values: np.ndarray, reasons: np.ndarray
) -> np.ndarray:
    """Complete the `reasons` for all the lines of an axis. `values` is (line, some positions)."""
    reasons, open_lines = reasons.copy(), np.flatnonzero(reasons == "")
    if len(open_lines):
        inner = open_lines[MOST_ANNOTATIONS:-MOST_ANNOTATIONS]
        is_evidence = reasons != IGNORED
        if axis.holds == "species":  # ignored text still shows where the species end
            is_evidence[reasons == IGNORED] = holds_only_text(values[reasons == IGNORED])
        seen = np.setdiff1d(np.flatnonzero(is_evidence), inner, assume_unique=True)
        reasons[seen] = judge(
            axis, labels[seen], values[seen], reasons[seen], Margins.of(values[inner])
        )
    return reasons


def judge(
    axis: Axis,
    labels: np.ndarray,
    values: np.ndarray,
    reasons: np.ndarray,
    unseen: Margins | None,
    ends: tuple[bool, bool] = (True, True),
) -> np.ndarray:
    """Complete the `reasons` why neighbouring lines are set aside; "" is left for counts.

    `unseen` sums the table's other lines. `ends` says whether the first of these lines is the
    table's first, and whether the last is its last.
    """
    judgement = _Judgement(axis, labels, values, reasons.copy())
    judgement.find_summaries(unseen, ends)
    judgement.weigh_numbers(ends)
    judgement.weigh_text(ends)
    return judgement.reasons


@dataclass(frozen=True)
class _Position:
    """Where a line stands."""

    at_edge: bool  # no counts lie between it and an end of the table
    at_start: bool  # it comes before the counts
    outside: bool  # text lies between it and the counts
    among_text: bool  # and more text lies beyond it


class _Judgement:
    """What is known of some neighbouring lines, and the steps that fill in their `reasons`."""

    def __init__(
        self, axis: Axis, labels: np.ndarray, values: np.ndarray, reasons: np.ndarray
    ) -> None:
        self.axis, self.labels, self.reasons = axis, labels, reasons
        self.is_text = holds_only_text(values)
        self.is_blank = (values == BLANK).all(axis=1)
        is_absent = axis.reading.options.empty == "absent"
        self.values = np.where(values == BLANK, 0, values) if is_absent else values
        self.numeric = (reasons == "") & ~self.is_text
        self.protected = axis.protected(labels)
        self.measure_like = np.array([*map(naming.mentions_measure, labels)], bool)
        self.series = naming.Series.among(labels, self.numeric)
        self.in_any_series = self.series.siblings
        self.certain = self.protected | self.series.members
        if axis.holds == "species":
            self.certain |= np.array([*map(lineages.is_remainder, labels)], bool)

    def find_summaries(self, unseen: Margins | None, ends: tuple[bool, bool]) -> None:
        lines = np.flatnonzero(self.numeric)
        free = ~self.certain[lines]
        if not free.any():
            return
        free[: len(free) // 2] &= ends[0]
        free[len(free) // 2 :] &= ends[1]
        for line, kind in find_summaries(self.values[lines], free, unseen).items():
            self.reasons[lines[line]] = kind
            self.numeric[lines[line]] = False

    def weigh_numbers(self, ends: tuple[bool, bool]) -> None:
        """Judge the numeric lines that are not certainly counts, from each end inwards."""
        lines = np.flatnonzero(self.numeric)
        if self.certain[lines].all() or (len(lines) == 1 and all(ends)):
            return
        runs = np.cumsum(self.is_text)
        main = runs == self._main_run(runs)
        outside = ~main & np.where(np.arange(len(main)) < main.argmax(), *ends)
        sizes = np.bincount(runs, self.numeric)[runs]
        # A run as long as the main one has as good a claim to be the counts.
        outside &= (sizes != sizes[main][0]) | self.measure_like
        if self.axis.holds == "species" and outside.any():
            # NO2 and NO3 are a series too, but not one of the species.
            self.series = naming.Series.among(self.labels, self.numeric & ~outside)
            self.certain &= ~self.in_any_series | self.series.members | self.protected | ~outside
        peers = self.numeric & main & (self.certain | ~self.measure_like)
        odd = Oddities.of(self.values, peers if peers.any() else self.numeric)
        among_text = outside & (runs > 0) & (runs < runs[-1]) & (2 * sizes <= sizes[main][0])
        waiting = dict.fromkeys(lines[~self.certain[lines]].tolist())

        def weigh(line: int, at_edge: bool, at_start: bool) -> None:
            del waiting[line]
            place = _Position(at_edge, at_start, outside[line], among_text[line])
            self.reasons[line] = self._reason(line, odd, place)

        for order, is_end, is_start in ((lines, ends[0], True), (lines[::-1], ends[1], False)):
            for line in order.tolist() if is_end else ():
                if line in waiting:
                    weigh(line, True, is_start)
                if not self.reasons[line]:
                    break
        first_member = self.series.members.argmax()
        for line in list(waiting):
            weigh(line, False, ends[0] and line < first_member)

    def _main_run(self, runs: np.ndarray) -> int:
        """Lines of text cut the others into runs. This is the run that looks most like counts."""
        has_zero = (self.values == 0).any(axis=1)
        weights = 100 * self.protected + self.certain + ~self.measure_like * (1 + has_zero) + 0.1
        return int(np.bincount(runs, weights * self.numeric).argmax())

    def _reason(self, line: int, odd: Oddities, place: _Position) -> str:
        """Why a numeric line is set aside, or "" if it is counts. Raises if it is in doubt."""
        label, measure_like = self.labels[line], self.measure_like[line]
        outside_series, sibling = self.series.outsiders[line], self.series.siblings[line]
        is_taxon = self.axis.holds == "species" and naming.is_binomial(label) and not measure_like
        measure = naming.is_measure(label) and (place.at_edge or outside_series or place.outside)
        beside_text = self.is_text[max(line - 1, 0) : line + 2].any()

        if self.is_blank[line] or odd.blank[line]:
            unused = odd.blank[line] and (
                measure_like or place.outside or (outside_series and beside_text)
            )
            return ANNOTATIONS if unused or measure or not label else ""
        if odd.holds_text[line]:
            return (
                ANNOTATIONS
                if measure or place.among_text or (measure_like and outside_series)
                else ""
            )

        sign = ""
        if odd.fractional[line]:
            sign = "holds fractions among whole numbers"
        elif not (sibling or is_taxon) and (
            place.at_edge or place.outside or outside_series or measure_like
        ):
            if odd.steady[line]:
                sign = "varies too little for counts"
            elif odd.serial[line] and place.at_start:
                sign = "counts up one by one"
        unlike = bool(sign) or odd.negative[line]
        if (
            (measure_like and unlike)
            or (measure and (outside_series or odd.full[line]))
            or (
                outside_series
                and not is_taxon
                and (odd.fractional[line] or self.series.of_lineages)
            )
            or (place.outside and (measure_like or unlike or (odd.full[line] and not sibling)))
            or (place.among_text and not self.in_any_series[line])  # a series may be a marker's
        ):
            return _MEASUREMENTS

        # A species may be in every sample, so it is doubted only if it stands where covariates do.
        stands_out = outside_series and place.at_start
        if self.axis.holds == "samples":
            stands_out = outside_series or odd.alone_full[line]
        if measure:
            sign = "is named like a measurement"
        elif place.outside and not sibling:
            sign = "is cut off from the counts by text"
        elif odd.full[line] and not (sign or sibling or is_taxon) and (measure_like or stands_out):
            sign = "has no zero, unlike its neighbours"
        elif outside_series and not (sign or is_taxon) and self._may_be_covariate(line, place):
            sign = "is named unlike the species, and stands where covariates do"
        elif self.axis.is_own_covariates and place.at_start and not (sign or sibling or is_taxon):
            sign = self._unlike_species(line, odd)
        # Where the covariates name the samples, matching them settles it.
        if sign and not (self.axis.holds == "samples" and self._names_samples()):
            raise self.axis.doubt(label, sign)
        if outside_series and label and not is_taxon and self.axis.holds == "species":
            self.axis.reading.gather(
                "Read as species, though named unlike the rest", [label], _IGNORE
            )
        return ""

    def _may_be_covariate(self, line: int, place: _Position) -> bool:
        follows_text = place.at_start and bool(self.is_text[:line].any())
        return self.axis.holds == "species" and (follows_text or self.axis.is_own_covariates)

    def _unlike_species(self, line: int, odd: Oddities) -> str:
        """The sign, if any, that a first column of a table that holds covariates is one of them."""
        is_binary = np.count_nonzero(self.values > 1, axis=1) == 0
        if is_binary[line] and is_binary[self.numeric].mean() < 0.5:
            return "holds only 0 and 1 beside counts, in a table that is also the covariates"
        if odd.full[line]:
            return "has no zero, in a table that is also the covariates"
        return ""

    def _names_samples(self) -> bool:
        known = self.axis.reading.known_samples
        return known is not None and bool(known.isin(self.labels).any())

    def weigh_text(self, ends: tuple[bool, bool]) -> None:
        """Set aside text beside the counts. Text among them is left, to be refused cell by cell."""
        counts = self.numeric & (self.reasons == "")
        before, after = np.cumsum(counts) == 0, np.cumsum(counts[::-1])[::-1] == 0
        beyond = (before & ends[0]) | (after & ends[1])
        named = ~self.certain & (self.measure_like | self.series.outsiders)
        # Text under a name such as pond7 is a slip in the counts. 16S_taxon is no such name.
        is_lettered = np.array([label[:1].isalpha() for label in self.labels], bool)
        aside = (beyond & ~(self.series.members & is_lettered)) | named
        if self.axis.line == "row":
            aside = beyond & named & (self.measure_like | (self.values.shape[1] > 2))
        aside &= self.is_text & (self.reasons == "") & ~self.axis.reading.kept.match(self.labels)
        self.reasons[aside] = ANNOTATIONS
