"""Headers with which a program marks its columns of counts."""

import re
from collections.abc import Sequence

import pandas as pd

_OBITOOLS = re.compile(r"(?:merged_)?sample:(.+)", re.I)
# A sample's counts and their companion: Bracken, KrakenTools and Pavian.
_PAIRS = {"_num": "_frac", "_all": "_lvl", ".cladeReads": ".taxonReads"}
_ALL_SAMPLES = "tot"


def marked_samples(header: Sequence[str], known: pd.Index | None) -> dict[int, str]:
    """The columns of counts and the sample of each; empty if the header has no such marks."""
    text = "\n".join(header)  # one search of a million names, before any loop over them
    marked: dict[int, str] = {}
    if "sample:" in text.lower():
        marked = {at: m[1] for at, name in enumerate(header) if (m := _OBITOOLS.fullmatch(name))}
    for mark, companion in _PAIRS.items():
        if not marked and mark in text and companion in text:
            present = set(header)
            stems = {at: name.removesuffix(mark) for at, name in enumerate(header) if mark in name}
            pairs = {at: stem for at, stem in stems.items() if stem + companion in present}
            if 4 * len(pairs) > len(header) - 6:
                marked = {at: stem for at, stem in pairs.items() if stem != _ALL_SAMPLES}
    if known is not None and known.isin([header[at] for at in marked]).any():
        return {at: header[at] for at in marked}
    return marked
