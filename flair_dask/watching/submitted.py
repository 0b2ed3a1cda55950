"""A fit that runs on a thread of this process, so that its caller can go on."""

import atexit
import copy
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from flair_dask.errors import FlairError
from flair_dask.ingestion.formats.matrix import is_dask
from flair_dask.progress.tracking import (
    Cancelled,
    Display,
    NotebookDisplay,
    Progress,
    is_in_notebook,
)
from flair_dask.results.fit import Fit
from flair_dask.stores.location import Location

# The caller waits this long, at most, for the fit's first report, so that `status` finds it.
START_SECONDS = 2.0
EXIT_SECONDS = 10.0
POLL_SECONDS = 0.02
_COPIED_CELLS = 2**22


class SubmittedFit:
    """A fit that is running in the background.

    Attributes
    ----------
    path
        The fit store's absolute path or URL, for `status` and `watch`.
    """

    def __init__(self, run: Callable[[Progress], Fit], out: Location, show: bool) -> None:
        self.path = out.url
        self._progress = Progress(show and _display(out))
        self._outcome: Future[Fit] = Future()
        atexit.register(self._stop_at_exit)
        threading.Thread(target=self._run, args=(run,), daemon=True).start()
        for _ in range(int(START_SECONDS / POLL_SECONDS)):
            if self._progress.is_watched or wait([self._outcome], POLL_SECONDS).done:
                break

    def done(self) -> bool:
        """Whether the fit has finished, failed or been cancelled."""
        return self._outcome.done()

    def result(self, timeout: float | None = None) -> Fit:
        """Wait for the fit and return it, or raise its error. Interrupting this leaves it running.

        After `timeout` seconds, raise `TimeoutError`.
        """
        return self._outcome.result(timeout)

    def cancel(self) -> bool:
        """Stop the fit and wait until its store is free. Return False if it had ended anyway.

        The same `submit` or `fit` then resumes it.
        """
        self._progress.cancellation.set()
        return isinstance(self._outcome.exception(), _CancelledError)

    def __repr__(self) -> str:
        state = "running"
        if self.done():
            state = "stopped" if self._outcome.exception() else "finished"
        return f"<Submitted fit to {self.path}: {state}>"

    def _run(self, run: Callable[[Progress], Fit]) -> None:
        try:
            with self._progress.closing():
                fit = run(self._progress)
        except Cancelled:
            advice = f"Submit it again with out={self.path!r} to resume it."
            self._outcome.set_exception(_CancelledError(f"The fit was cancelled. {advice}"))
        except BaseException as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result(fit)
        atexit.unregister(self._stop_at_exit)

    def _stop_at_exit(self) -> None:
        self._progress.cancellation.set()
        wait([self._outcome], EXIT_SECONDS)


def snapshot(value: Any) -> Any:
    """An argument as it is now, whatever the caller does to it later. Files are not copied."""
    if isinstance(value, pd.DataFrame | pd.Series):
        # Copy-on-write spares a large frame's copy. It cannot see a write to an array that the
        # frame was built around, so small frames are copied anyway.
        on_write = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
        return value.copy(deep=not on_write or value.size <= _COPIED_CELLS)
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(snapshot, value))
    if isinstance(value, np.memmap):
        return value
    arrays = np.ndarray | xr.DataArray | xr.Dataset | pd.api.extensions.ExtensionArray
    # The copy of a Dask array shares its graph.
    if isinstance(value, arrays | set) or sparse.issparse(value) or is_dask(value):
        return copy.deepcopy(value)
    return value


class _CancelledError(FlairError):
    pass


def _display(out: Location) -> Display:
    """Outside a notebook, plain lines: a bar would draw over the prompt."""
    if not is_in_notebook():
        return Display(sys.stderr)
    panel = NotebookDisplay(sys.stderr, f"fit {out}")
    panel.draw()  # from the caller's thread, so that the panel belongs to the caller's cell
    return panel
