"""The rows and columns that the user has named in `ignore` and `keep`."""

import fnmatch
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.options import option_text


class Patterns:
    """Names or shell patterns. It remembers which have matched, so that a slip is noticed."""

    def __init__(self, option: str, patterns: Sequence[str]) -> None:
        self._option = option
        self._patterns = {text: re.compile(fnmatch.translate(text)) for text in patterns}
        self._unused = dict.fromkeys(patterns)

    def __bool__(self) -> bool:
        return bool(self._patterns)

    @property
    def has_matched(self) -> bool:
        return len(self._unused) < len(self._patterns)

    def match(self, names: Sequence[str] | np.ndarray | pd.Index) -> np.ndarray:
        matched = np.zeros(len(names), bool)
        for text, pattern in self._patterns.items():
            index = pd.Index(names, dtype=object)
            found = np.asarray(index == text)  # a name may itself hold brackets
            if len(index) and any(wildcard in text for wildcard in "*?["):
                found = found | np.asarray(index.str.match(pattern), bool)
            if found.any():
                self._unused.pop(text, None)
            matched |= found
        return matched

    def refuse_unused(self) -> None:
        for text in self._unused:
            raise FlairError(
                f"{option_text(self._option, text)} matches no row or column of the table. "
                "Check its spelling and case, or leave it out."
            )
