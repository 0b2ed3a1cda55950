"""Refusing a table whose values are already logs or roots, as they would be logged again."""

from collections.abc import Callable

import numpy as np

from flair_dask.errors import FlairError
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import spans
from flair_dask.stores.reads import StoredReads
from flair_dask.stores.survey import StoredSurvey

HELLINGER = "a square root, as in Hellinger's"
# What undoes each usual transformation. The first to give counts or shares names it.
INVERSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log(1 + x)": np.expm1,
    "log2(1 + x)": lambda values: 2**values - 1,
    "log10(1 + x)": lambda values: 10**values - 1,
    HELLINGER: np.square,
    "a fourth root": lambda values: values**4,
}
VALUES_JUDGED = 2**22
# Logs of counts lie below the first, and within a few times their median. Amounts do not.
LARGEST_LOG, WIDEST_LOGS = 30, 8


def refuse_transformed(survey: StoredSurvey, reads: StoredReads) -> None:
    if name := _transformation(reads, survey_schema.DEPTH.read(survey.location)):
        raise FlairError(
            f"The table looks transformed, by {name}, and abundance would take its log again. Give "
            "the counts or proportions themselves, or leave out --abundance (abundance=). If the "
            "values are plain amounts, multiply them by 1,000."
        )


def _transformation(reads: StoredReads, totals: np.ndarray) -> str | None:
    values = reads.counts[: min(VALUES_JUDGED, reads.counts.shape[0])].astype(np.float64)
    # Counts are whole, and shares have even totals.
    if not (values % 1).any() or _unevenness(totals) < 0.01:
        return None
    smallest = np.unique(values)[:12]
    with np.errstate(over="ignore", invalid="ignore"):
        for name, inverse in INVERSES.items():
            counts = inverse(smallest)
            is_whole = np.abs(counts - counts.round()) < np.minimum(0.02 * counts, 0.1)
            if len(smallest) > 2 and is_whole.all() and len({*counts.round()}) == len(counts):
                return name
        sums = np.zeros((len(INVERSES), reads.samples))
        for part in spans(reads.counts.shape[0], VALUES_JUDGED):
            some, samples = reads.counts[part].astype(np.float64), reads.sample_indices[part]
            sums += [np.bincount(samples, each(some), reads.samples) for each in INVERSES.values()]
        unevenness = np.nan_to_num([*map(_unevenness, sums)], nan=np.inf)
    if unevenness.min() < _unevenness(totals) / 3:
        return [*INVERSES][unevenness.argmin()]
    # Once species have been dropped, the squares of Hellinger's values add up to a little below 1.
    squares = sums[[*INVERSES].index(HELLINGER)]
    if 0.8 < squares.max() < 1.01 and np.median(totals) > 1.2:
        return HELLINGER
    is_narrow = 2 < values.max() < min(LARGEST_LOG, WIDEST_LOGS * np.median(values))
    return "a logarithm" if is_narrow else None


def _unevenness(totals: np.ndarray) -> float:
    low, high = np.quantile(totals[totals > 0], [0.25, 0.75])
    return float(np.log(high / low))
