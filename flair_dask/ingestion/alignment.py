"""Match the rows of the covariates to the samples of the table."""

import re
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.names import as_ids, check_ids, is_default
from flair_dask.options import option_text


def align_covariates(frame: pd.DataFrame, samples: pd.Index, has_ids: bool) -> pd.DataFrame:
    """The frame's row for each sample: by id where both sides have ids, else by position."""
    if not has_ids or is_default(frame.index):
        if len(frame) != len(samples):
            raise FlairError(
                f"The covariates have {len(frame):,} rows and the table has {len(samples):,} "
                "samples. Without sample ids on both sides they are matched by position. Give "
                "both ids (a column named sample_id), or one row for each sample, in order."
            )
        return frame.set_axis(samples)
    known, wanted = as_ids(frame.index), as_ids(samples)
    check_ids(known, "sample", "the covariates")
    rows = known.get_indexer(wanted)
    if (rows < 0).any():
        raise FlairError(_unshared(wanted, known))
    return frame.iloc[rows].set_axis(samples)


def refuse_reordered(table: pd.Index, covariates: pd.Index) -> None:
    """Refuse a default index on one side if the other has the same numbers in another order."""
    for plain, other in ((table, covariates), (covariates, table)):
        if is_default(plain) and not is_default(other) and len(plain) == len(other):
            numbers, labels = as_ids(plain), as_ids(other)
            if not labels.equals(numbers) and labels.isin(numbers).all():
                raise FlairError(
                    "The table and the covariates have the same row numbers in different orders. "
                    "To match by number, call sort_index() on both. To match by position, call "
                    "reset_index(drop=True) on both."
                )


def refuse_numbered_out_of_order(ids: pd.Index, lacking: str) -> None:
    """Refuse ids 1 to n out of order if the other side has none: matching is ambiguous."""
    numbers = as_ids(range(1, len(ids) + 1))
    if not ids.equals(numbers) and numbers.isin(ids).all():
        raise FlairError(
            f"The {lacking} no sample ids, and those of the other side are the numbers 1 to "
            f"{len(ids):,} in another order: {listing(ids)}. Rows could be matched by number or "
            "by position. Give both a column named sample_id."
        )


def _unshared(table: pd.Index, covariates: pd.Index) -> str:
    lacking = table.difference(covariates, sort=False)
    unused = covariates.difference(table, sort=False)
    message = (
        f"{len(lacking):,} of the table's {len(table):,} samples are not in the covariates: "
        f"{listing(lacking)}."
    )
    if len(unused):
        message += f" Only in the covariates: {listing(unused)}."
    message += respelling_hint(lacking, unused)
    if len(lacking) == len(table):
        return (
            f"{message} Make the ids agree. If the table is the other way round, "
            f"say so with {option_text('species_in')}."
        )
    return (
        f"{message} Make the ids agree, keep the shared samples with "
        f"{option_text('shared_samples', True)}, or name what is no sample in "
        f"{option_text('ignore')}."
    )


def _as_r_name(name: str) -> str:
    """What R's make.names does."""
    name = name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}"
    return re.sub(r"[^\w.]", ".", name)


def find_species(ids: pd.Index, species: pd.Index) -> pd.Index:
    """The ids, respelled as the species that they alone can be.

    Newick writes a space as an underscore, and R's names have dots for spaces and punctuation.
    """
    found = ids.to_numpy(object, copy=True)
    for pattern in ("[ _]", r"^X(?P<digit>\d)|[\W_]"):
        lacking = species[~species.isin(found)]
        if not len(lacking) or not (spare := np.flatnonzero(~pd.Index(found).isin(species))).size:
            break
        respell = partial(
            re.compile(pattern).sub, lambda match: match.groupdict().get("digit") or "_"
        )
        keys = pd.Series(lacking, [*map(respell, lacking)])
        keys = keys[~keys.index.duplicated(keep=False)]
        rows = keys.index.get_indexer([*map(respell, found[spare])])
        found[spare[rows >= 0]] = keys.to_numpy()[rows[rows >= 0]]
    return pd.Index(found, dtype=object)


def summed_text(rank: str) -> str:
    """The remedy for a tree or traits that name the species of a table before it was summed."""
    return (
        f"The table was summed with {option_text('sum_to', rank)}, so its species are now those "
        "taxa. Use their names as the ids, or do not sum the table."
    )


def _as_number(name: str) -> str:
    try:
        return repr(float(name))
    except ValueError:
        return name


_RESPELLINGS: dict[Callable[[str], str], str] = {
    _as_r_name: "R rewrites names this way (an X in front, dots for dashes) unless it reads them "
    "with check.names=FALSE",
    str.casefold: "they differ in case",
    _as_number: "a spreadsheet or another program has read them as numbers",
    lambda name: re.sub(r"[\W_]", "", name).casefold(): "they differ in punctuation",
}


def respelling_hint(table: Iterable[str], covariates: Iterable[str]) -> str:
    """A sentence on ids that differ only in a way that some tool is known to cause."""
    for respell, cause in _RESPELLINGS.items():
        others = {respell(name): name for name in covariates}
        for name in table:
            if (other := others.get(respell(name))) is not None:
                return f" The table's {name!r} looks like the covariates' {other!r}: {cause}."
    return ""


def mostly_among(ids: pd.Index, samples: pd.Index) -> bool:
    """Whether half of the ids or of the samples are on the other side, as R spells them."""
    ours, theirs = ({_as_r_name(name) for name in side} for side in (ids, samples))
    return 2 * len(ours & theirs) > min(len(ids), len(samples))


def shared_rows(samples: pd.Index, known: pd.Index) -> np.ndarray | None:
    """Positions of the samples that are known; None if all or none are."""
    shared = samples.isin(known)
    return np.flatnonzero(shared) if 0 < shared.sum() < len(samples) else None
