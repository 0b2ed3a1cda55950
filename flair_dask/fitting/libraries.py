"""The samples' libraries: their total reads for each marker, and what the tests must allow for."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from flair_dask.model import effort
from flair_dask.model.design import Design
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import EffortFacts
from flair_dask.stores.reads import Piece, StoredReads
from flair_dask.stores.survey import StoredSurvey
from flair_dask.values.ranks import MARKER

CELLS_PER_TASK = 2**24
# A species may be a bloom if it has this share of some library. The largest are looked at.
BLOOM_SHARE, MOST_BLOOMS = 1 / 3, 20


@dataclass(frozen=True)
class Libraries:
    """`totals` is (marker, sample), and `codes` has each species' row of it.

    A table that names no `markers` has one row, with the totals from before any filter.
    """

    survey: StoredSurvey
    reads: StoredReads
    markers: list[str]
    codes: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, runner: Runner, survey: StoredSurvey) -> "Libraries | None":
        """None if the table holds only presences."""
        if not (reads := StoredReads.open(survey.location)):
            return None
        p, blocks = survey.metadata.species, _blocks(reads)
        if MARKER not in survey.metadata.ranks:
            depth = survey_schema.DEPTH.read(survey.location)
            return cls(survey, reads, [], np.broadcast_to(np.int16(0), p), depth[None])
        taxonomy = survey_schema.TAXONOMY.open(survey.location)
        task = (reads, taxonomy, survey.metadata.ranks.index(MARKER))
        parts = runner.map("markers", _markers_of_block, task, blocks)
        markers = sorted({name for part in parts for name in part.names})
        codes, totals = np.empty(p, np.int16), np.zeros((len(markers), reads.samples))
        for block, part in zip(blocks, parts, strict=True):
            rows = np.searchsorted(markers, part.names)
            codes[block] = rows[part.codes]
            totals[rows] += part.totals
        return cls(survey, reads, [name or "unnamed" for name in markers], codes, totals)

    def effort_facts(self, runner: Runner, design: Design) -> EffortFacts:
        depths = effort.depth_covariates(design, self.totals)
        depth_terms = effort.depth_terms(design, depths)
        cautions, markers = defaultdict(list), self.markers or [""]
        covered = {each.marker for each in depths}
        for row, marker in enumerate(markers):
            if row not in covered and (None not in covered or len(markers) > 1):
                for term, ratio in effort.depth_ratios(design, self.totals[row]).items():
                    if term not in depth_terms:
                        cautions[term].append(_depth_caution(term, ratio, marker))
        items = [(block, self.codes[block]) for block in _blocks(self.reads)]
        census = runner.reduce_light(
            "read-census", _census, (self.reads, self.totals), items, _Census.joined
        )
        species = survey_schema.SPECIES.open(self.survey.location).take(census.positions)
        for name, shares in zip(species, census.shares, strict=True):
            for term, low, high in effort.blooms(design, shares):
                if term not in depth_terms:
                    cautions[term].append(_bloom_caution(term, name, low, high))
        can_thin = depth_terms and census.are_whole
        return EffortFacts(
            markers=self.markers,
            depth_terms=depth_terms,
            common_depths=[*map(effort.common_depth, self.totals)] if can_thin else [],
            least_count=census.least,
            cautions=dict(cautions),
        )

    def write(self, store: Location) -> None:
        """What the analyses need beside the reads."""
        fit_schema.LIBRARY_SIZE.write(store, self.totals)
        if self.markers:
            fit_schema.MARKER.write(store, self.markers)
            fit_schema.MARKER_CODE.write(store, self.codes, (survey_schema.SPECIES_CHUNK,))

    def copy_reads(self, runner: Runner, store: Location) -> None:
        runner.reduce_light("copy-reads", _copy_piece, (self.reads, store), self.reads.pieces)
        self.reads.publish(store)


def _depth_caution(term: str, ratio: float, marker: str) -> str:
    reads = f"total {marker} reads" if marker else "total reads"
    remedy = "the log of those reads as a covariate" if marker else "log(depth)"
    return (
        f"The {reads} differ {ratio:.1f}-fold with {term}, and the formula lacks depth. If they "
        f"come from sequencing, and are no outcome, add {remedy}."
    )


def _bloom_caution(term: str, species: str, low: float, high: float) -> str:
    return (
        f"The share of the reads that {species!r} takes goes from {low:.0%} to {high:.0%} with "
        f"{term}. Such a bloom hides other species, so a fall in their presence may be false."
    )


def _blocks(reads: StoredReads) -> list[slice]:
    return spans(reads.shape[0], max(CELLS_PER_TASK // reads.samples, 1))


class _Markers(NamedTuple):
    names: list[str]
    codes: np.ndarray
    totals: np.ndarray


def _markers_of_block(task: tuple[StoredReads, StoredArray, int], block: slice) -> _Markers:
    reads, taxonomy, rank = task
    codes, names = pd.factorize(taxonomy[block][:, rank])
    counts = reads[block].astype(np.float64)
    totals = [counts[codes == code].sum(axis=0) for code in range(len(names))]
    return _Markers([*names], codes.astype(np.int16), np.array(totals))


class _Census(NamedTuple):
    """The `least` count, and the positions and (species, sample) `shares` of possible blooms."""

    least: float
    are_whole: bool
    positions: np.ndarray
    shares: np.ndarray

    def joined(self, other: "_Census") -> "_Census":
        positions, shares = np.r_[self.positions, other.positions], np.r_[self.shares, other.shares]
        kept = np.argsort(-np.nansum(shares, axis=1), kind="stable")[:MOST_BLOOMS]
        are_whole = self.are_whole and other.are_whole
        return _Census(min(self.least, other.least), are_whole, positions[kept], shares[kept])


def _census(task: tuple[StoredReads, np.ndarray], item: tuple[slice, np.ndarray]) -> _Census:
    (reads, totals), (block, codes) = task, item
    counts, totals = reads[block], np.where(totals > 0, totals, np.nan)
    species = np.repeat(np.arange(len(codes)), np.diff(counts.indptr))
    shares = counts.data / totals[codes[species], counts.indices]
    dominance = np.bincount(species, shares * (shares > BLOOM_SHARE), len(codes))
    rows = np.argsort(-dominance, kind="stable")[: min(np.count_nonzero(dominance), MOST_BLOOMS)]
    least, are_whole = float(counts.data.min(initial=np.inf)), not (counts.data % 1).any()
    shares = counts[rows].toarray() / totals[codes[rows]]
    return _Census(least, are_whole, block.start + rows, shares)


def _copy_piece(task: tuple[StoredReads, Location], piece: Piece) -> int:
    task[0].copy_piece(piece, task[1])
    return 1
