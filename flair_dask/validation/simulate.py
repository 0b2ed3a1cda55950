"""Simulated surveys, streamed to a store with the truth inside it."""

from collections.abc import Iterator
from dataclasses import dataclass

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
from flair_dask.validation.sampling_schemes import SamplingScheme, draw_scheme
from flair_dask.validation.simulated_reads import SimulatedReads

CELLS_PER_BLOCK = 2**21
CUT = 5.0
EFFECT_SD = 0.7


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
            layout = draw_scheme(n, q, k, design, whole.get("groups", 0), seed)
            world = _World(layout, design, Link(link), seed)
            samples = numbered("sample", 0, n)
            covariates = pd.DataFrame(layout.x[:, 1:], samples, [f"x{i}" for i in range(1, q)])
            covariates = covariates.assign(**layout.columns)
            truth = claim.location / survey_schema.TRUTH
            width = min(max(CELLS_PER_BLOCK // n, 64), 8192, p)
            reads = SimulatedReads(layout, p, width, seed, truth) if abundance else None
            blocks = (
                SpeciesBlock(None, reads.counts(block, present) if reads else present)
                for block, present in world.presences(p, width, truth)
            )
            depth = reads.depth if reads else None
            table = Table(covariates.index, blocks, covariates=covariates, depth=depth)
            write_survey(claim, table, Reading(progress=report))
    return Survey(location)


@dataclass(frozen=True)
class _World:
    samples: SamplingScheme
    design: DesignName
    link: Link
    seed: int

    def presences(self, p: int, width: int, truth: Location) -> Iterator[tuple[slice, np.ndarray]]:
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
                effects[block] = own = EFFECT_SD * rng.standard_normal(
                    (len(theta), basis.shape[1]), np.float32
                )
                z += basis @ own.T
            yield block, rng.random(z.shape, np.float32) < self.link.probability(z)

    def _parameters(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = (count, self.samples.x.shape[1] + self.samples.factors.shape[1])
        if self.design == "rare":
            return self._rare_parameters(rng, shape)
        sd = 1.0 if self.design == "dense" else 0.5**0.5
        tail = special.ndtr(-CUT / sd)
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
