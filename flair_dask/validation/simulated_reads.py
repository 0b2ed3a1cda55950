"""The reads of a simulated survey's presences. Their random streams are apart from those of Y."""

import numpy as np

from flair_dask.stores import survey_schema as schema
from flair_dask.stores.location import Location
from flair_dask.validation.sampling_schemes import SamplingScheme

OWN_FACTORS = 3
# About 400 reads, so that rounding to a whole number of at least 1 hardly moves the logarithm.
TYPICAL_LOG_READS = 6.0
SLOPE_SD, LOADING_SD, EFFECT_SD = 0.5, 0.3, 0.5
TYPICAL_NOISE_SD = 0.8
DEPTH_A_SPECIES, LOG_DEPTH_SD = 10_000, 0.5


class SimulatedReads:
    """Depth is drawn, and is not the sum of the reads, which would follow the covariates."""

    def __init__(
        self, samples: SamplingScheme, p: int, width: int, seed: int, truth: Location
    ) -> None:
        rng, (n, q) = np.random.default_rng([seed, 12]), samples.x.shape
        self.depth = np.rint(DEPTH_A_SPECIES * p * rng.lognormal(0, LOG_DEPTH_SD, n))
        own_factors = rng.standard_normal((n, OWN_FACTORS))
        schema.OWN_FACTORS.write(truth, own_factors)
        log_depth = np.log(self.depth)
        terms = {
            schema.ABUNDANCE_BETA: samples.x,
            schema.ABUNDANCE_LOADINGS: samples.factors,
            schema.OWN_LOADINGS: own_factors,
            schema.DEPTH_SLOPE: log_depth - log_depth.mean(),
        }
        if samples.basis is not None:
            terms[schema.ABUNDANCE_EFFECTS] = samples.basis
        self._design = np.column_stack([*terms.values()]).astype(np.float32)
        self._truth = {
            variable: variable.create_rows(truth, p, width, *columns.shape[1:])
            for variable, columns in terms.items()
        }
        self._noise_sd = schema.ABUNDANCE_SD.create_rows(truth, p, width)
        self._q, self._seed = q, seed

    def counts(self, block: slice, present: np.ndarray) -> np.ndarray:
        """The (sample, species) reads of a block, whose truth is stored on the way."""
        rng, count = np.random.default_rng([self._seed, 13, block.start]), present.shape[1]
        spreads = {
            schema.ABUNDANCE_BETA: (0, SLOPE_SD),
            schema.ABUNDANCE_LOADINGS: (0, LOADING_SD),
            schema.OWN_LOADINGS: (0, LOADING_SD),
            schema.DEPTH_SLOPE: (1, 0.2),
            schema.ABUNDANCE_EFFECTS: (0, EFFECT_SD),
        }
        drawn = {
            variable: rng.normal(*spreads[variable], (count, *array.shape[1:]))
            for variable, array in self._truth.items()
        }
        # Half of the slopes are 0, so the typical species does not respond.
        drawn[schema.ABUNDANCE_BETA] *= rng.random((count, self._q)) < 0.5
        drawn[schema.ABUNDANCE_BETA][:, 0] = rng.normal(TYPICAL_LOG_READS, 1, count)
        for variable, values in drawn.items():
            self._truth[variable][block] = values
        self._noise_sd[block] = noise_sd = rng.lognormal(np.log(TYPICAL_NOISE_SD), 0.25, (count,))

        mean = self._design @ np.column_stack([*drawn.values()]).T.astype(np.float32)
        cells = np.flatnonzero(present)
        log_reads = mean.take(cells) + noise_sd[cells % count] * rng.standard_normal(len(cells))
        counts = np.zeros(present.shape, np.float32)
        counts.put(cells, np.rint(np.exp(log_reads)).clip(1))
        return counts
