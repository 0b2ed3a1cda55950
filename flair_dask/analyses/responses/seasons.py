"""From the harmonics of a `season` term to when a curve peaks, and for how long it stays high."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.kernels.inference.draws import root_of
from flair_dask.stores.arrays import spans

DAYS = np.arange(1, 366)
# A curve is only trusted this near to a day of the year on which a sample was taken.
NEAR_A_SAMPLE = 15
DRAWS, CURVES_AT_ONCE = 400, 32
LIMITS = (0.025, 0.975)
COLUMNS = [
    *("peak_date", "peak_day", "peak_lower", "peak_upper"),
    *("season_days", "season_lower", "season_upper"),
]


@dataclass(frozen=True)
class Season:
    """`waves` is (harmonic, day), for the sampled `days`. In season, a curve is within `drop` of
    its peak: its odds are at least half of the highest."""

    days: np.ndarray
    waves: np.ndarray
    drop: float
    seed: int

    @classmethod
    def of(cls, fit: StoredFit, term: str) -> "Season | None":
        """None unless the term is a `season` alone."""
        encoding, columns = fit.encoding, fit.encoding.terms.get(term, [])
        pattern = re.compile(r"season\([^:]*\)\[(cos|sin)(\d+)\]")
        found = [match for c in columns if (match := pattern.fullmatch(encoding.columns[c]))]
        if not found:
            return None
        cosine, sine = (fit.x[:, c] * encoding.scale[c] + encoding.centre[c] for c in columns[:2])
        sampled = np.unique(np.rint(np.arctan2(sine, cosine) * 365 / (2 * np.pi)))
        days = DAYS[np.abs(_around(DAYS[:, None] - sampled)).min(axis=1) <= NEAR_A_SAMPLE]
        waves = [getattr(np, each[1])(2 * np.pi * int(each[2]) * days / 365) for each in found]
        drop = np.log(2) / (1.702 if fit.link.is_probit else 1)
        return cls(days, np.array(waves), drop, fit.metadata.seed)

    def describe(self, estimate: np.ndarray, covariance: np.ndarray) -> pd.DataFrame:
        """For each curve's coefficients, with 95% limits from normal draws of them."""
        noise = np.random.default_rng([self.seed, 6]).standard_normal((DRAWS, len(self.waves)))
        peak, length = self._peak_and_length(estimate)
        limits = np.empty((4, len(estimate)))
        for part in spans(len(estimate), CURVES_AT_ONCE):
            drawn = estimate[part, None] + noise @ root_of(covariance[part])
            peaks, lengths = self._peak_and_length(drawn)
            limits[:2, part] = np.quantile(_around(peaks - peak[part, None]), LIMITS, axis=1)
            limits[2:, part] = np.quantile(lengths, LIMITS, axis=1)
        first, last = (peak + np.rint(limits[:2]) - 1) % 365 + 1
        shortest, longest = np.minimum(limits[2], length), np.maximum(limits[3], length)
        values = (
            [*map(date_text, peak)],
            peak,
            first,
            last,
            length,
            shortest.round(),
            longest.round(),
        )
        return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))

    def _peak_and_length(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curves = coefficients @ self.waves
        in_season = curves >= curves.max(axis=-1, keepdims=True) - self.drop
        return self.days[curves.argmax(axis=-1)], in_season.sum(axis=-1)


def date_text(day: float) -> str:
    """A day of a year of 365 days, such as "16 Jul"."""
    date = pd.Timestamp("2001-01-01") + pd.Timedelta(days=int(day) - 1)
    return f"{date.day} {date.month_name()[:3]}"


def _around(days: np.ndarray) -> np.ndarray:
    """Differences of days, the short way round the year."""
    return (days + 182) % 365 - 182
