"""Simulated surveys, streamed to a store with the truth inside it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from flair_dask.errors import FlairError
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table, numbered
from flair_dask.ingestion.writer import write_survey
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.options import DESIGNS, LINKS, DesignName, LinkName, check_choice, check_whole
from flair_dask.progress.tracking import Progress
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import spans
from flair_dask.stores.claim import claiming
from flair_dask.stores.groups import write_group
from flair_dask.stores.location import Location, PathLike
from flair_dask.stores.survey import Survey

CELLS_PER_BLOCK = 2**21
LARGEST_PARAMETER = 5.0
EFFECT_SD = 0.7
# The share of the factors' variance that follows the groups or the area.
DEPENDENT_SHARE = 0.5
SIDE, RANGE, WAVES = 100.0, 20.0, 256
OWN_FACTORS = 3
# About 400 reads, so that rounding to a whole number of at least 1 hardly moves the logarithm.
TYPICAL_LOG_READS = 6.0
SLOPE_SD, LOADING_SD, READS_EFFECT_SD = 0.5, 0.3, 0.5
TYPICAL_NOISE_SD = 0.8
DEPTH_PER_SPECIES, LOG_DEPTH_SD = 10_000, 0.5


def simulate(
    n: int,
    p: int,
    *,
    k: int = 10,
    q: int | None = None,
    design: DesignName = "main",
    groups: int | None = None,
    link: LinkName = "logit",
    abundance: bool = False,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Survey:
    """Simulate a survey from the model, and keep the true parameters with it.

    The design matrix X is an intercept and standard normal covariates named x1, x2, …. With B the
    coefficients and Λ the loadings, the designs are:

    - "main": each entry of B and Λ is 0 or, as often, N(0, 0.5) cut at ±5.
    - "dense": each entry is N(0, 1) cut at ±5.
    - "intercept": q = 1, with no intercept set to 0; Λ as in "main".
    - "repeated": as "main", with each of n/2 sites surveyed twice.
    - "rare": slopes N(0, 0.3²) and loadings N(0, 0.5²). Most species are seen at most twice, and
      a few percent at least 15 times.
    - "grouped": as "main", in groups of equal size, named in the covariate `group`.
    - "spatial": as "main", at random places `east` and `north` in a square of side 100.

    In the last two, x1, half of the factors' variance and each species' random effects, of sd 0.7,
    follow the groups, or spatial fields of range 20. The truth then has `effects`, and
    `basis @ effects` is their part of the linear predictor. In "repeated" and "grouped" it has
    each sample's `site`.

    With `abundance`, each presence gets a whole number of reads. In the truth's names, the mean
    of their logarithm is the sum of X times `abundance_beta`, `factors` times
    `abundance_loadings`, three `own_factors` times `own_loadings`, centred log depth times
    `depth_slope`, and in the last two designs `basis` times `abundance_effects`. The noise is
    normal, with each species' `abundance_sd`. Half of the slopes in `abundance_beta` are 0, and the
    others N(0, 0.5²). The survey's depth is a library size that is drawn apart from all else.

    Parameters
    ----------
    n, p
        The numbers of samples and of species.
    k
        The number of factors.
    q
        The number of columns of X, the intercept included: 10 unless the design says otherwise.
    design
        One of the designs above.
    groups
        The number of groups in the "grouped" design; by default n/10.
    link
        "logit" or "probit".
    abundance
        Simulate reads as well. The presences are the same with and without them.
    seed
        The same seed gives the same survey.
    out
        The survey store to write; by default a temporary one that lasts until Python exits.
    overwrite
        Replace a survey store at `out`, once the new one is whole.
    progress
        Report on standard error.

    Returns
    -------
    Survey
        Its `truth` has `beta`, `loadings` and `factors`, and more as described above.

    Examples
    --------
    >>> simulated = fd.simulate(50, 200, k=3, q=2)
    >>> simulated.truth["loadings"].shape
    (200, 3)
    """
    check_choice("design", design, DESIGNS)
    check_choice("link", link, LINKS)
    q = (1 if design == "intercept" else 10) if q is None else q
    sizes = {"n": (n, 2), "p": (p, 1), "k": (k, 1), "q": (q, 1), "seed": (seed, 0)}
    whole = {name: check_whole(name, *limits) for name, limits in sizes.items()}
    if design == "intercept" and q != 1:
        raise FlairError("The intercept design has q = 1. Leave q out, or choose another design.")
    if groups is not None and design != "grouped":
        raise FlairError("groups goes with design='grouped'. Leave it out, or choose that design.")
    if design == "grouped":
        whole["groups"] = check_whole("groups", max(n // 10, 2) if groups is None else groups, 2)
        if whole["groups"] >= n:
            raise FlairError(f"groups must be below n = {n:,}, or no group holds two samples.")
    location = Location.temporary("survey.zarr") if out is None else Location.of(out)
    identity = whole | {"design": design, "link": link}
    if abundance:
        identity["abundance"] = True
    with (
        Progress.opened(progress) as report,
        claiming(location, "survey", identity, overwrite, progress=report) as claim,
    ):
        if claim.state == "reused":
            report.say(f"Reusing {location}, which holds this simulation.")
        else:
            report.stage("Simulating")
            scheme = _draw_samples(n, q, k, design, whole.get("groups", 0), seed)
            model = _SimulatedPresences(scheme, design, Link(link), seed)
            samples = numbered("sample", 0, n)
            covariates = pd.DataFrame(scheme.x[:, 1:], samples, [f"x{i}" for i in range(1, q)])
            covariates = covariates.assign(**scheme.columns)
            truth = claim.location / survey_schema.TRUTH
            width = min(max(CELLS_PER_BLOCK // n, 64), 8192, p)
            reads = _SimulatedReads(scheme, p, width, seed, truth) if abundance else None
            blocks = (
                SpeciesBlock(None, reads.counts(block, present) if reads else present)
                for block, present in model.blocks(p, width, truth)
            )
            depth = reads.depth if reads else None
            table = Table(covariates.index, blocks, covariates=covariates, depth=depth)
            write_survey(claim, table, Reading(progress=report))
    return Survey(location)


@dataclass(frozen=True)
class _Samples:
    """Samples that are independent, surveyed twice, in groups, or spread over an area.

    A species' random effects are `basis` times independent normals. `site` is each sample's.
    """

    x: np.ndarray
    factors: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    basis: np.ndarray | None = None
    site: np.ndarray | None = None


def _draw_samples(n: int, q: int, k: int, design: DesignName, groups: int, seed: int) -> _Samples:
    """In groups and over an area, x1 follows the group or the place entirely."""
    rng = np.random.default_rng([seed, 10])
    sites = -(-n // 2) if design == "repeated" else n
    site = np.arange(n) % sites
    values = rng.standard_normal((sites, q + k))[site]
    values[:, 0] = 1
    x, factors = np.hsplit(values, [q])
    if design == "grouped":
        site = np.arange(n) * groups // n
        basis = np.eye(groups, dtype=np.float32)[site]
        columns = {"group": np.array([f"g{number}" for number in site], object)}
    elif design == "spatial":
        places = rng.uniform(0, SIDE, (n, 2))
        basis, columns = _waves(rng, places), {"east": places[:, 0], "north": places[:, 1]}
    else:
        return _Samples(x, factors, site=site if design == "repeated" else None)
    dependent = basis @ rng.standard_normal((basis.shape[1], k + 1))
    x[:, 1:2] = dependent[:, :1]
    factors = (1 - DEPENDENT_SHARE) ** 0.5 * factors + DEPENDENT_SHARE**0.5 * dependent[:, 1:]
    return _Samples(x, factors, columns, basis, site if design == "grouped" else None)


def _waves(rng: np.random.Generator, places: np.ndarray) -> np.ndarray:
    """Waves with Cauchy frequencies add up to a field of correlation exp(−distance / range)."""
    frequencies = rng.standard_normal((2, WAVES)) / np.abs(rng.standard_normal(WAVES)) / RANGE
    phases = places @ frequencies
    return np.hstack([np.cos(phases), np.sin(phases)], dtype=np.float32) / np.float32(WAVES**0.5)


@dataclass(frozen=True)
class _SimulatedPresences:
    """Draws each block of species' parameters, stores them as the truth, and draws Y."""

    samples: _Samples
    design: DesignName
    link: Link
    seed: int

    def blocks(self, p: int, width: int, truth: Location) -> Iterator[tuple[slice, np.ndarray]]:
        q, k = self.samples.x.shape[1], self.samples.factors.shape[1]
        layout = Layout(q, k)
        write_group(truth)
        fit_schema.FACTORS.write(truth, self.samples.factors)
        beta = fit_schema.BETA.create(truth, (p, q), (width, q))
        loadings = fit_schema.LOADINGS.create(truth, (p, k), (width, k))
        basis = self.samples.basis
        if self.samples.site is not None:
            survey_schema.SITE.write(truth, self.samples.site)
        if basis is not None:
            survey_schema.BASIS.write(truth, basis)
            effects = survey_schema.EFFECTS.create_rows(truth, p, width, basis.shape[1])
        design = np.hstack([self.samples.x, self.samples.factors], dtype=np.float32)
        for block in spans(p, width):
            rng = np.random.default_rng([self.seed, 11, block.start])
            theta = self._parameters(rng, block.stop - block.start)
            beta[block], loadings[block] = theta[:, layout.fixed], theta[:, layout.latent]
            z = design @ theta.T.astype(np.float32)
            if basis is not None:
                own = EFFECT_SD * rng.standard_normal((len(theta), basis.shape[1]), np.float32)
                effects[block] = own
                z += basis @ own.T
            yield block, rng.random(z.shape, np.float32) < self.link.probability(z)

    def _parameters(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = (count, self.samples.x.shape[1] + self.samples.factors.shape[1])
        if self.design == "rare":
            return self._rare_parameters(rng, shape)
        sd = 1.0 if self.design == "dense" else 0.5**0.5
        tail = special.ndtr(-LARGEST_PARAMETER / sd)
        theta = sd * special.ndtri(rng.uniform(tail, 1 - tail, shape))
        if self.design != "dense":
            first = int(self.design == "intercept")
            theta[:, first:] *= (rng.random(shape) < 0.5)[:, first:]
        return theta

    def _rare_parameters(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        """Intercepts are set so that a species' expected presences are about lognormal(0, 1.4²)."""
        n, q = self.samples.x.shape
        theta = rng.normal(0, np.where(np.arange(shape[1]) < q, 0.3, 0.5), shape)
        expected = rng.lognormal(0, 1.4, shape[0])
        prevalence, variance = expected / (n + expected), (theta[:, 1:] ** 2).sum(axis=1)
        if self.link.is_probit:
            theta /= 1.702
            theta[:, 0] = special.ndtri(prevalence) * np.sqrt(1 + variance / 1.702**2)
        else:
            theta[:, 0] = special.logit(prevalence) - variance / 2 * (1 - 2 * prevalence)
        return theta


class _SimulatedReads:
    """The reads of the presences, from random streams of their own.

    Depth is drawn, and is not the sum of the reads, which would follow the covariates.
    """

    def __init__(self, samples: _Samples, p: int, width: int, seed: int, truth: Location) -> None:
        rng, (n, q) = np.random.default_rng([seed, 12]), samples.x.shape
        self.depth = np.rint(DEPTH_PER_SPECIES * p * rng.lognormal(0, LOG_DEPTH_SD, n))
        own_factors = rng.standard_normal((n, OWN_FACTORS))
        survey_schema.OWN_FACTORS.write(truth, own_factors)
        log_depth = np.log(self.depth)
        terms = {
            survey_schema.ABUNDANCE_BETA: samples.x,
            survey_schema.ABUNDANCE_LOADINGS: samples.factors,
            survey_schema.OWN_LOADINGS: own_factors,
            survey_schema.DEPTH_SLOPE: log_depth - log_depth.mean(),
        }
        if samples.basis is not None:
            terms[survey_schema.ABUNDANCE_EFFECTS] = samples.basis
        self._design = np.column_stack([*terms.values()]).astype(np.float32)
        self._truth = {
            variable: variable.create_rows(truth, p, width, *columns.shape[1:])
            for variable, columns in terms.items()
        }
        self._noise_sd = survey_schema.ABUNDANCE_SD.create_rows(truth, p, width)
        self._q, self._seed = q, seed

    def counts(self, block: slice, present: np.ndarray) -> np.ndarray:
        """The (sample, species) reads of a block, whose truth is stored on the way."""
        rng, count = np.random.default_rng([self._seed, 13, block.start]), present.shape[1]
        spreads = {
            survey_schema.ABUNDANCE_BETA: (0, SLOPE_SD),
            survey_schema.ABUNDANCE_LOADINGS: (0, LOADING_SD),
            survey_schema.OWN_LOADINGS: (0, LOADING_SD),
            survey_schema.DEPTH_SLOPE: (1, 0.2),
            survey_schema.ABUNDANCE_EFFECTS: (0, READS_EFFECT_SD),
        }
        drawn = {
            variable: rng.normal(*spreads[variable], (count, *array.shape[1:]))
            for variable, array in self._truth.items()
        }
        # Half of the slopes are 0, so the typical species does not respond.
        drawn[survey_schema.ABUNDANCE_BETA] *= rng.random((count, self._q)) < 0.5
        drawn[survey_schema.ABUNDANCE_BETA][:, 0] = rng.normal(TYPICAL_LOG_READS, 1, count)
        for variable, values in drawn.items():
            self._truth[variable][block] = values
        self._noise_sd[block] = noise_sd = rng.lognormal(np.log(TYPICAL_NOISE_SD), 0.25, (count,))

        mean = self._design @ np.column_stack([*drawn.values()]).T.astype(np.float32)
        cells = np.flatnonzero(present)
        log_reads = mean.take(cells) + noise_sd[cells % count] * rng.standard_normal(len(cells))
        counts = np.zeros(present.shape, np.float32)
        counts.put(cells, np.rint(np.exp(log_reads)).clip(1))
        return counts
