"""Whether the community responds to each term: in richness, in composition, or in any species."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flair_dask.analyses.core.blocks import Block, map_items, map_sharing, reduce_species
from flair_dask.analyses.core.formula_terms import containing
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.analyses.responses import common_depth
from flair_dask.analyses.responses.units import lone_units
from flair_dask.kernels.inference import community_test
from flair_dask.kernels.inference.whitening import Relation, whitened
from flair_dask.runtime.process import tuned_process
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import spans

# Of the test's level, this share goes to the strongest species, and the rest to the sign flips.
SPECIES_SHARE = 0.2
# A sketch is large, so the client takes few at a time.
SKETCHES_AT_ONCE = 3
# A chunk of presences is sketched in bands of samples, so that it is never all held as floats.
BAND_CELLS = 2**22

_Columns = tuple[list[int], list[int]]


class CommunityResponse(NamedTuple):
    """The sign flips' p-values, and the share of the table's variation that the term explains."""

    either: float = np.nan
    richness: float = np.nan
    composition: float = np.nan
    explained: float = np.nan
    is_abundance: bool = False

    def at_least(self, floor: float) -> "CommunityResponse":
        """The same response, with no p-value below what the design allows."""
        either, richness, composition = np.maximum(self[:3], floor).tolist()
        return self._replace(either=either, richness=richness, composition=composition)

    def p_value(self, of_species: float) -> float:
        """With Simes' p-value of the species' tests, so that one strong species is enough."""
        if np.isnan(self.either) or np.isnan(of_species):
            return float(np.fmin(self.either, of_species))
        return min(self.either / (1 - SPECIES_SHARE), of_species / SPECIES_SHARE, 1)

    def changed(self, of_species: float, level: float) -> str:
        """What responds, if the community does."""
        if not self.p_value(of_species) <= level:
            return ""
        pattern = "abundance" if self.is_abundance else "composition"
        parts = {"richness": self.richness, pattern: self.composition}
        return " and ".join(name for name, p in parts.items() if p <= level) or "single species"


def community_responses(fit: StoredFit, terms: list[str]) -> list[CommunityResponse]:
    """Each term's test. It is all NaN if the fit holds no presences, or they do not vary."""
    if isinstance(fit, StoredAbundance):
        part, test = "abundance", partial(_of_abundance, fit)
    else:
        part, test = "presence", partial(_of_presence, fit)
    has_presences = fit.has(fit_schema.Y) and fit.metadata.has_absences
    if not terms or (part == "presence" and not has_presences):
        return [CommunityResponse()] * len(terms)
    if (key := (part, *terms)) not in fit.community_responses:
        effort, found = fit.metadata.effort, dict[str, CommunityResponse]()
        # Depth itself is tested on the table as it is, and all else at a common depth.
        rarefied = [
            term for term in terms if effort.common_depths and term not in effort.depth_terms
        ]
        # Groups give equal eigenvalues, whose vectors would change with the number of threads.
        with tuned_process():
            for some in filter(None, (rarefied, [term for term in terms if term not in rarefied])):
                found |= dict(zip(some, test(some, is_rarefied=some is rarefied), strict=True))
        fit.community_responses[key] = [found[term] for term in terms]
    return fit.community_responses[key]


def _of_presence(fit: StoredFit, terms: list[str], is_rarefied: bool) -> list[CommunityResponse]:
    """All terms share one table."""
    x, columns = _design(fit, terms, is_rarefied)
    table, richness = _sketched(fit, is_rarefied)
    (rows,) = _whitened(fit, x, richness, [table])
    found = map_sharing(fit, "community", partial(_flip_signs, fit), rows, columns)
    return [
        CommunityResponse(p.either, p.richness, p.composition, _explained(x, table, each))
        for p, each in zip(found, columns, strict=True)
    ]


def _of_abundance(
    fit: StoredAbundance, terms: list[str], is_rarefied: bool
) -> list[CommunityResponse]:
    """Each term has a table of its own, and its task gets no other."""
    # Rarefied samples are all of one size, so they need none of this part's own columns.
    x, columns = _design(fit.presence if is_rarefied else fit, terms, is_rarefied)
    tables = _sketched_reads(fit, [x[:, others] for others, _ in columns], is_rarefied)
    rows = _whitened(fit, x, np.zeros(fit.n), tables)
    found = map_items(fit, "community", _flip_own_table, [*zip(rows, columns, strict=True)])
    return [
        CommunityResponse(p.either, np.nan, p.composition, _explained(x, table, each), True)
        for p, table, each in zip(found, tables, columns, strict=True)
    ]


def _explained(x: np.ndarray, table: np.ndarray, columns: _Columns) -> float:
    others, own = columns
    return community_test.share_explained(table, x[:, others], x[:, own])


def _design(
    fit: StoredFit, terms: list[str], is_rarefied: bool
) -> tuple[np.ndarray, list[_Columns]]:
    """The design and its lone units, and for each term the columns to allow for and its own.

    The former leave out the term's interactions. Rarefying stands in for the terms of depth: were
    they kept too, a term that goes with depth would be credited with whatever else does.
    """
    x, columns_of, found = np.hstack([fit.x, lone_units(fit)]), fit.encoding.terms, []
    lone, depth_terms = range(fit.q, x.shape[1]), fit.metadata.effort.depth_terms
    for term in terms:
        left_out = {term, *containing(fit, term), *(depth_terms if is_rarefied else ())}
        others = [c for name in columns_of if name not in left_out for c in columns_of[name]]
        own = columns_of[term]
        # A lone level is allowed for and not tested, unless it is all that the term has.
        with_lone = others + _adding_to(x, others, lone)
        replicated = _adding_to(x, with_lone, own) if lone else own
        found.append((with_lone, replicated) if replicated else (others, own))
    return x, found


def _adding_to(x: np.ndarray, base: list[int], columns: Iterable[int]) -> list[int]:
    """Those of the columns that are no combination of the `base` and the earlier ones."""
    kept = [*base]
    for column in columns:
        if np.linalg.matrix_rank(x[:, [*kept, column]], 1e-6) > len(kept):
            kept.append(column)
    return kept[len(base) :]


class _Whitened(NamedTuple):
    design: np.ndarray
    richness: np.ndarray
    table: np.ndarray


def _whitened(
    fit: StoredFit, x: np.ndarray, richness: np.ndarray, tables: list[np.ndarray]
) -> list[_Whitened]:
    together, q = np.hstack([x, np.log1p(richness)[:, None], *tables], dtype=np.float32), x.shape[1]
    design, of_richness, rest = np.hsplit(whitened(_relations(fit), together), [q, q + 1])
    return [_Whitened(design, of_richness, each) for each in np.hsplit(rest, len(tables))]


def _flip_own_table(fit: StoredFit, term: tuple[_Whitened, _Columns]) -> community_test.PValues:
    return _flip_signs(fit, *term)


def _flip_signs(fit: StoredFit, rows: _Whitened, columns: _Columns) -> community_test.PValues:
    others, own = (rows.design[:, each].astype(np.float64) for each in columns)
    rng = np.random.default_rng([fit.metadata.seed, 5])
    return community_test.p_values(rows.table, rows.richness[:, 0], others, own, rng)


def _relations(fit: StoredFit) -> list[Relation]:
    if not (facts := fit.metadata.dependence):
        return []
    places = fit.design.random_terms.places
    return [
        Relation(places[each.term].codes, places[each.term].points, each.range)
        if each.range
        else Relation(places[each.term].codes)
        for each in facts.components
        if each.term >= 0
    ]


def _sketched(fit: StoredFit, is_rarefied: bool) -> tuple[np.ndarray, np.ndarray]:
    """A (sample, column) sketch of y / √richness, and each sample's richness."""
    width, scale = community_test.sketch_width(fit.n, fit.p), None
    if fit.metadata.unobserved:
        parts = partial(_richness_parts, is_rarefied)
        found, looked_for, expected = reduce_species(fit, "community-richness", parts)
        scale = _row_scale(richness := found * expected / np.maximum(looked_for, 1e-9))
    task = partial(_sketch_block, width, scale, is_rarefied)
    sums = reduce_species(fit, "community-sketch", task, fan_in=SKETCHES_AT_ONCE)
    if scale is None:
        richness = sums.richness
    table = sums.sketch.T * _row_scale(richness)[:, None] if scale is None else sums.sketch.T
    return community_test.narrowed(table), richness


def _row_scale(richness: np.ndarray) -> np.ndarray:
    return (np.maximum(richness, 1) ** -0.5).astype(np.float32)


def _presences(
    block: Block, is_rarefied: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | sparse.csr_array]]:
    """A chunk's positions, its cells, and their presence or its chance at the common depth."""
    for positions, y in block.cells():
        if is_rarefied:
            yield positions, y, common_depth.chances_of_presence(block.fit, positions)
        else:
            yield positions, y, y > 0


def _richness_parts(is_rarefied: bool, block: Block) -> np.ndarray:
    """For each sample: its presences, the prevalences of the species that were looked for in it,
    and those of all. Their ratio scales its richness up to the whole table."""
    sums = np.zeros((3, block.fit.n))
    for _, y, present in _presences(block, is_rarefied):
        is_observed = y >= 0
        prevalence = present.sum(axis=1) / is_observed.sum(axis=1).clip(1)
        sums[0] += present.sum(axis=0)
        sums[1] += np.einsum("j,ji->i", prevalence, is_observed)
        sums[2] += prevalence.sum()
    return sums


@dataclass(frozen=True)
class _SketchSums:
    sketch: np.ndarray
    richness: np.ndarray

    def __add__(self, other: "_SketchSums") -> "_SketchSums":
        return _SketchSums(self.sketch + other.sketch, self.richness + other.richness)


def _sketch_block(
    width: int, scale: np.ndarray | None, is_rarefied: bool, block: Block
) -> _SketchSums:
    """With a `scale` for each sample, an unobserved cell gets its species' mean scaled value."""
    fit, seed = block.fit, block.fit.metadata.seed
    sums = _SketchSums(np.zeros((width, fit.n), np.float32), np.zeros(fit.n))
    for positions, y, present in _presences(block, is_rarefied):
        if scale is not None:
            totals = present @ scale if is_rarefied else np.einsum("ji,i->j", present, scale)
            means = totals / (y >= 0).sum(axis=1).clip(1).astype(np.float32)
        for band in spans(fit.n, max(BAND_CELLS // len(y), 1)):
            values = present[:, band].astype(np.float32)
            sums.richness[band] += values.sum(axis=0)
            if scale is not None:
                values = (values if isinstance(values, np.ndarray) else values.toarray()) * scale[
                    band
                ]
                np.copyto(values, means[:, None], where=y[:, band] < 0)
            sums.sketch[:, band] += community_test.sketch(values, positions, width, seed)
    return sums


def _sketched_reads(
    fit: StoredFit, others: list[np.ndarray], is_rarefied: bool
) -> list[np.ndarray]:
    """The same of log reads, less the typical species' and the species' own fit to the `others`.

    There is one for each term. An absence is 0, as an average presence is, so a change in presence
    alone moves nothing.
    """
    width = community_test.sketch_width(fit.n, fit.p, len(others))
    tables = []
    for terms in spans(len(others), max(community_test.NUMBERS_PER_PASS // (width * fit.n), 1)):
        task = partial(_sketch_reads, width, others[terms], is_rarefied)
        sums = reduce_species(fit, "community-reads", task, fan_in=SKETCHES_AT_ONCE)
        scale = _row_scale(sums.richness)[:, None]
        tables += [community_test.narrowed(sketch.T * scale) for sketch in sums.sketch]
    return tables


def _sketch_reads(
    width: int, others: list[np.ndarray], is_rarefied: bool, block: Block
) -> _SketchSums:
    fit = block.fit
    assert isinstance(fit, StoredAbundance)
    sums = _SketchSums(np.zeros((len(others), width, fit.n), np.float32), np.zeros(fit.n))
    read = common_depth.rarefied_reads if is_rarefied else common_depth.reads_of
    typical = fit.typical.by_marker @ np.hstack([fit.x, fit[fit_schema.FACTORS][...]]).T
    for part in spans(len(block.positions), fit.facts.block_size):
        values = read(fit.presence, block.positions[part])
        np.add(sums.richness, np.bincount(values.indices, minlength=fit.n), out=sums.richness)
        rows = np.flatnonzero(np.diff(values.indptr) > 1)
        values, positions = values[rows], block.positions[part][rows]
        values.data = np.log(values.data)
        if not is_rarefied:
            markers = fit.typical.markers(positions).repeat(np.diff(values.indptr))
            values.data = values.data - typical[markers, values.indices]
        for sketch, x in zip(sums.sketch, others, strict=True):
            left = community_test.own_residuals(values, x)
            sketch += community_test.sketch(left, positions, width, fit.metadata.seed)
    return sums
