"""Numbers as people and programs write them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("NA", "NaN", "nan", "NAN", "<NA>", "#N/A")
BOOLEANS = {"TRUE": 1, "True": 1, "true": 1, "FALSE": 0, "False": 0, "false": 0}

_SPACERS = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str) -> str:
    other = "," if decimal == "." else "."
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+"
    fraction = rf"(?:[{decimal}][0-9]*)?"
    plain = rf"(?:[0-9]+{fraction}|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"^[-+−]?(?:{plain}|{grouped}{fraction})$"


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}
_EITHER = re.compile("|".join(_NUMBER.values()))


def is_number(text: str) -> bool:
    """Whether this is a number with one decimal mark or the other."""
    return _EITHER.match(text) is not None


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def parse_numbers(texts: pa.Array, decimal: str | None) -> np.ndarray:
    """NaN for what is not a number. With no decimal mark, that is anything that has one."""
    valid = _matches(texts, _NUMBER[decimal or "."])
    if decimal is None:
        valid = valid & ~_matches(texts, "[.,]")
    digits = texts.filter(valid)
    other = "." if decimal == "," else ","
    digits = pc.replace_substring_regex(digits, f"[{other}{_SPACERS}]", "")
    digits = pc.replace_substring(pc.replace_substring(digits, ",", "."), "−", "-")
    values = np.full(len(texts), np.nan)
    values[valid] = digits.cast(pa.float64()).to_numpy()
    return values


def proven_decimal(texts: pa.Array) -> str | None:
    """The mark that most numbers need, counting only those that can be read one way."""
    point, comma = (_matches(texts, _NUMBER[decimal]) for decimal in ".,")
    lead = int(point.sum()) - int(comma.sum())
    return None if lead == 0 else "." if lead > 0 else ","


def may_be_thousands(texts: pa.Array, mark: str) -> bool:
    return bool(_matches(texts, rf"^[-+−]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$").any())


def customary_decimal(texts: pa.Array, delimiter: str) -> str | None:
    """The mark that goes with the delimiter; None if a number like 1,234 has the other one."""
    decimal, other = (",", ".") if delimiter == ";" else (".", ",")
    return None if may_be_thousands(texts, other) else decimal
