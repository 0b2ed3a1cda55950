"""Settings of the whole process that hold only while our work runs in it."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

KEPT_BYTES = 2**26
LARGEST_KEPT_ARRAY = 2**25
# From glibc's malloc.h.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, DEFAULT_MMAP_THRESHOLD = -1, -3, 2**17

_lock = threading.Lock()
_users: list[None] = []
_undo = ExitStack()


@contextmanager
def tuned_process() -> Iterator[None]:
    """The first thread to enter applies the settings, and the last one to leave undoes them."""
    with _lock:
        if not _users:
            # Dask supplies the parallelism, and results must not depend on the number of cores.
            _undo.enter_context(_blas().limit(limits=1, user_api="blas"))
            _undo.enter_context(_reusing_memory())
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _undo.close()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Keep freed memory for reuse. A Dask nanny tells glibc to return it all to the system.

    Faulting those pages in again can take as long as the Newton steps themselves.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    eager = sys.platform == "linux" and trim.isdigit() and int(trim) < KEPT_BYTES
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if eager else None
    if mallopt:
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT_ARRAY)
    try:
        yield
    finally:
        if mallopt:
            mallopt(M_TRIM_THRESHOLD, int(trim))
            mallopt(M_MMAP_THRESHOLD, DEFAULT_MMAP_THRESHOLD)
