"""FLAIR, a Bayesian logistic factor model for presence tables, on Dask and Zarr."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flair_dask._version import __version__
from flair_dask.errors import FlairError

if TYPE_CHECKING:
    from flair_dask.api import fit, ingest, open_fit, open_survey, status, submit, watch
    from flair_dask.options import Options
    from flair_dask.results.fit import Fit
    from flair_dask.stores.survey import Survey
    from flair_dask.validation.cross_validation import cross_validate
    from flair_dask.validation.simulate import simulate

__all__ = [
    "Fit",
    "FlairError",
    "Options",
    "Survey",
    "__version__",
    "cross_validate",
    "fit",
    "ingest",
    "open_fit",
    "open_survey",
    "simulate",
    "status",
    "submit",
    "watch",
]

# Names load on first use: the scientific stack takes seconds to import.
_HOMES = {
    "Fit": "results.fit",
    "Options": "options",
    "Survey": "stores.survey",
    "cross_validate": "validation.cross_validation",
    "fit": "api",
    "ingest": "api",
    "open_fit": "api",
    "open_survey": "api",
    "simulate": "validation.simulate",
    "status": "api",
    "submit": "api",
    "watch": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
