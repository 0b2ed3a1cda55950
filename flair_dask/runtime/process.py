"""Settings of the whole process that hold only while our work runs in it."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, wraps
from typing import Any

from threadpoolctl import ThreadpoolController

KEPT_BYTES = 2**26
LARGEST_KEPT_ARRAY = 2**25
# From glibc's malloc.h.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, DEFAULT_MMAP_THRESHOLD = -1, -3, 2**17


def shared_context(
    settings: Callable[[], Iterator[None]],
) -> Callable[[], AbstractContextManager[None]]:
    """As `contextmanager`, for settings that several threads may want at overlapping times.

    The first thread to enter applies them, and the last one to leave undoes them.
    """
    lock, undo, users = threading.Lock(), ExitStack(), list[None]()

    @contextmanager
    @wraps(settings)
    def held() -> Iterator[None]:
        with lock:
            if not users:
                undo.enter_context(contextmanager(settings)())
            users.append(None)
        try:
            yield
        finally:
            with lock:
                users.pop()
                if not users:
                    undo.close()

    return held


@contextmanager
def tuned_process() -> Iterator[None]:
    """Use one BLAS thread, so that results do not depend on the cores, and reuse freed memory."""
    # Some builds of BLAS have one limit for the process, and others one for each thread.
    with _process_wide_settings(), _one_blas_thread():
        yield


@shared_context
def _process_wide_settings() -> Iterator[None]:
    # Only the thread that set OpenBLAS's limit may lift it, and another may be the last to leave.
    with ThreadPoolExecutor(1) as keeper, _reusing_memory():
        limit = keeper.submit(_one_blas_thread).result()
        try:
            yield
        finally:
            keeper.submit(limit.restore_original_limits).result()


def _one_blas_thread() -> Any:
    return _blas().limit(limits=1, user_api="blas")


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController()


@cache
def _free_a_large_block() -> None:
    """Left to itself, glibc reuses blocks up to the size of the largest that it has freed."""
    bytes(LARGEST_KEPT_ARRAY - 2**16)


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Keep freed memory for reuse. A Dask nanny tells glibc to return it all to the system.

    Faulting those pages in again can take as long as the Newton steps themselves.
    """
    _free_a_large_block()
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
