"""The one place that says how kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from flair_dask.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_POLICY: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile on first use, and cache on disk where there is a writable folder."""
    kernel: Any = numba.njit(**_POLICY)(function)
    with suppress(RuntimeError, OSError):
        kernel._cache = KernelCache(function)  # what `cache=True` does, with another class
    return cast(Function, kernel)


def inlined(function: Function) -> Function:
    """Compile a scalar helper into its caller's loop, so that the loop can vectorise."""
    policy: dict[str, Any] = _POLICY | {"fastmath": {"contract"}, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(forceinline=True, **policy)(function))
