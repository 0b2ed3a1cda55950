"""The one place that knows of earlier formats. A store is migrated in memory, as it is opened.

Each step takes the root's attributes to the next format. What an earlier version did not store
cannot be made up, so it is listed in `missing`, with what to tell the user.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

from flair_dask.stores.metadata import Attributes, Encoding, Header, parsed


def migrated(attributes: Attributes) -> Attributes:
    """`format_version` stays, as the store itself has not changed."""
    steps = _STEPS[attributes["format_version"] - 1 :]
    if steps:
        attributes = deepcopy(attributes) | {"missing": {}}
    for step in steps:
        step(attributes)
    return attributes


def as_asked(found: Header, wanted: Header) -> Header:
    """Before format 4, a fit with no prior named recorded the published one."""
    is_unnamed = found.format_version < 4 and wanted.identity.get("prior", "") is None
    if is_unnamed and found.identity.get("prior") == "independent":
        return replace(found, identity=found.identity | {"prior": None})
    return found


def _is_finished_fit(store: Attributes) -> bool:
    return store["flair_dask_store"] == "fit" and bool(store.get("complete"))


def _from_format_1(store: Attributes) -> None:
    if not _is_finished_fit(store):
        return
    # Only the option of `fit` was recorded, and not that of a survey store.
    store["min_count"] = store["identity"]["min_count"] or None
    if community := store.get("community"):
        import numpy as np  # slow to import, and a job's status needs none

        community["basis"] = np.linalg.cholesky(community["covariance"]).T.tolist()
        if community.get("shrinkage"):
            store["missing"]["prior_mean"] = (
                f"This fit used a taxonomy, and flair-dask {store['package_version']} did not "
                "store each species' prior mean, which a test must divide out. Fit again with "
                "--overwrite."
            )


def _from_format_2(store: Attributes) -> None:
    if store["flair_dask_store"] == "survey":
        store["missing"]["reads"] = (
            f"flair-dask {store['package_version']} did not keep them in a survey. Ingest the "
            "table again with --overwrite (overwrite=True), or give the table itself."
        )
    if not _is_finished_fit(store):
        return
    from flair_dask.stores.formula_migration import todays_formula  # it imports NumPy

    if encoding := parsed(store.get("design", {}), Encoding):
        store["design"]["equivalent_formula"] = todays_formula(encoding)
    if "y" not in store.get("extras", ()):
        store["missing"]["y"] = (
            f"flair-dask {store['package_version']} did not keep them in a fit. Add them from the "
            "table that was fitted, with 'flair-dask upgrade FIT TABLE' (Fit.upgrade). That takes "
            "no new rounds."
        )
    if community := store.get("community"):
        community["may_be_stale"] = True


def _from_format_3(store: Attributes) -> None:
    part = store.get("abundance")
    if part and "log_total" not in part["outcome"]["extras"]:
        # The design had the log totals themselves: as a term of the formula, or as its last column.
        design = part["design"]
        from_last = [design["centre"][-1], *[0.0] * (len(design["scale"]) - 2), design["scale"][-1]]
        part["log_total_slopes"] = part.get("library_size_slopes") or from_last


_STEPS: list[Callable[[Attributes], None]] = [_from_format_1, _from_format_2, _from_format_3]
