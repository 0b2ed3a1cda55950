"""The vectors that R saves in a compact form (ALTREP), where `rdata` 1.1 expands them wrongly."""

from dataclasses import replace
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP

_NEVER_SCIENTIFIC = 100  # R's option scipen


def _sequence(state: Any) -> tuple[Any, np.ndarray]:
    """It drops the end of a falling one, such as 6:1."""
    count, start, step = map(int, state.value)
    info, _ = DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    return info, (start + step * np.arange(count)).astype(np.int32)


def _numbers_as_text(state: Any) -> tuple[Any, list[Any]]:
    """It spells out an NA of `as.character`, more than R's 15 digits, and 100000L as 1e+05."""
    numbers, notation = state.value
    values = np.ma.filled(np.ma.asarray(numbers.value).astype(float), np.nan)
    if numbers.info.type.name == "INT":
        notation = replace(notation, value=_NEVER_SCIENTIFIC)
    rounded = replace(numbers, value=[float(f"{value:.15g}") for value in values])
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](replace(state, value=(rounded, notation)))
    for position in np.flatnonzero(np.isnan(values)):
        texts[position].value = None
    return info, texts


EXPANSIONS = {
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": _sequence,
    b"deferred_string": _numbers_as_text,
}
