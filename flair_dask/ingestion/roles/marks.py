"""Headers with which a program marks its columns of counts."""

import re
from collections.abc import Sequence

import pandas as pd

_OBITOOLS = re.compile(r"(?:merged_)?sample: ?(.+)", re.I)
# The ends of a sample's counts and of their companion: Bracken, KrakenTools and Pavian.
_PAIRS = {"num": "frac", "all": "lvl", "cladereads": "taxonreads"}
_ALL_SAMPLES = "tot"


def marked_samples(header: Sequence[str], known: pd.Index | None) -> dict[int, str]:
    """The columns of counts and the sample of each; empty if the header has no such marks."""
    text = "\n".join(header).lower()  # one search of a million names, before any loop over them
    marked = _matching(header, _OBITOOLS) if "sample:" in text else {}
    for pair in _PAIRS.items():
        if not marked and all(end in text for end in pair):
            counts, others = (_matching(header, re.compile(f"(?i)(.+)[_. ]{end}")) for end in pair)
            paired = set(others.values()) - {_ALL_SAMPLES}
            if 4 * len(others) > len(header) - 6:
                marked = {at: sample for at, sample in counts.items() if sample in paired}
    if known is not None and known.isin([header[at] for at in marked]).any():
        return {at: header[at] for at in marked}
    return marked


def _matching(header: Sequence[str], pattern: re.Pattern[str]) -> dict[int, str]:
    return {at: found[1] for at, name in enumerate(header) if (found := pattern.fullmatch(name))}
