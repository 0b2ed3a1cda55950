"""R's .rds and .RData files: which of their objects is the table, the covariates or the tree."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.files import GIB, File
from flair_dask.ingestion.r_objects import RObject
from flair_dask.ingestion.table import Reading
from flair_dask.options import option_text
from flair_dask.read_options import SHEET_OPTIONS

MOST_R_BYTES = 2 * GIB
_NEVER_SCIENTIFIC = 100  # R's option scipen
_MAGIC = re.compile(
    rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\0\0\0|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
)
_SLOTS = {
    "table": "otu_table",
    "covariates": "sam_data",
    "taxonomy": "tax_table",
    "tree": "phy_tree",
}
_CAN_BE: dict[str, Callable[[RObject], bool]] = {
    "table": lambda x: x.is_count_matrix or (x.is_frame and not x.is_a("sample_data")),
    "covariates": lambda x: x.is_frame or (x.is_count_matrix and not x.is_a("otu_table")),
    "traits": lambda x: x.is_frame or x.is_text_matrix or x.is_count_matrix,
    "taxonomy": lambda x: x.is_frame or x.is_text_matrix,
    "tree": lambda x: x.is_a("phylo"),
}
_TO_SAVE = {"tree": "one phylo object", "taxonomy": "a data frame or a matrix of text"}


def is_r_file(file: File) -> bool:
    return _MAGIC.match(file.peek(32)) is not None


def read_object(file: File, role: str, reading: Reading) -> RObject:
    """The object for this role, which may be a whole phyloseq object."""
    root = _parse(file, reading)
    is_several = root.type == "LIST" or (root.type == "VEC" and "class" not in root.attributes)
    objects = dict(root.items()) if is_several else {file.basename: root}
    usable = {name: x for name, x in objects.items() if _CAN_BE[role](part_for(x, role) or x)}
    option = SHEET_OPTIONS.get(role)
    wanted = getattr(reading.options, option) if option and is_several else None
    if wanted in usable:
        return usable[wanted]
    if not usable:
        raise FlairError(
            f"{file.name} holds nothing that can be the {role}. In R, save a phyloseq object that "
            f"has it, or {_TO_SAVE.get(role, 'a data frame or a matrix of numbers')}."
        )
    best = [name for name, x in usable.items() if x.is_a("phyloseq", "taxonomyTable")]
    best = best or [name for name in usable if role != "table" and role[:3] in name.lower()]
    if wanted is None and len(best := best or [*usable]) == 1:
        if len(usable) > 1:
            reading.note(f"Read the object {best[0]!r} of {file.basename} as the {role}.")
        return usable[best[0]]
    fault = "has several objects" if wanted is None else f"has no {wanted!r}, only objects"
    remedy = f"Choose one with {option_text(option)}." if option else "Save one with saveRDS."
    raise FlairError(f"{file.name} {fault} that can be the {role}: {listing(usable, 12)}. {remedy}")


def part_for(found: RObject, role: str) -> RObject | None:
    """The slot of a phyloseq object, if it is one and has that."""
    return found.attributes.get(_SLOTS.get(role, "")) if found.is_a("phyloseq") else None


def _parse(file: File, reading: Reading) -> RObject:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    # R saves some vectors in a compact form (ALTREP), and rdata 1.1 expands two of them wrongly.
    expansions: dict[bytes, Callable[..., Any]] = {
        **DEFAULT_ALTREP_MAP,
        b"compact_intseq": partial(_sequence, DEFAULT_ALTREP_MAP[b"compact_intseq"]),
        b"deferred_string": partial(_numbers_as_text, DEFAULT_ALTREP_MAP[b"deferred_string"]),
    }
    file.check_size(MOST_R_BYTES)
    data = file.stream.read()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the file's extension
            parsed = parse_data(data, altrep_constructor_dict=expansions)
    except (AssertionError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise FlairError(
            f"Cannot read {file.name}: it is cut off, or holds a kind of object that only R can "
            f"read ({error!r:.80}). In R, save just the object that is needed with "
            "saveRDS(x, file, version = 2)."
        ) from error
    # Scripts that run in the C locale still hold UTF-8.
    stated = (parsed.extra.encoding or "").replace("ANSI_X3.4-1968", "")
    return RObject(parsed.object, reading.options.encoding or stated or "utf-8")


def _sequence(expand: Callable[..., Any], state: Any) -> tuple[Any, np.ndarray]:
    """rdata drops the end of a falling sequence, such as 6:1."""
    count, start, step = map(int, state.value)
    info, _ = expand(state)
    return info, (start + step * np.arange(count)).astype(np.int32)


def _numbers_as_text(expand: Callable[..., Any], state: Any) -> tuple[Any, list[Any]]:
    """For `as.character`, rdata writes NA as text, over 15 digits, and 100000L as 1e+05."""
    numbers, notation = state.value
    values = np.ma.filled(np.ma.asarray(numbers.value).astype(float), np.nan)
    if numbers.info.type.name == "INT":
        notation = replace(notation, value=_NEVER_SCIENTIFIC)
    rounded = replace(numbers, value=[float(f"{value:.15g}") for value in values])
    info, texts = expand(replace(state, value=(rounded, notation)))
    for position in np.flatnonzero(np.isnan(values)):
        texts[position].value = None
    return info, texts


def read_part(file: File, role: str, reading: Reading) -> RObject:
    """The object for this role, taken out of its phyloseq object if it is in one."""
    found = read_object(file, role, reading)
    return part_for(found, role) or found


def read_newick(file: File, reading: Reading) -> str:
    """A phylo object as Newick text. ape numbers the tips from 1, and then the root."""
    parts = dict(read_part(file, "tree", reading).items())
    # ape leaves the quotes of a Newick file in the labels.
    tips = [re.sub("^'(.*)'$", r"\1", str(tip)) for tip in parts["tip.label"].column("tip.label")]
    edges = parts["edge"].matrix()[0].astype(int).tolist()
    lengths = parts["edge.length"].array().tolist() if "edge.length" in parts else [""] * len(edges)
    children: dict[int, list[Any]] = {}
    for (parent, child), length in zip(edges, lengths, strict=True):
        children.setdefault(parent, []).extend([",", child, f":{length}"])
    pieces: list[str] = []
    waiting: list[Any] = [";", len(tips) + 1]
    while waiting:
        if isinstance(node := waiting.pop(), str):
            pieces.append(node)
        elif node in children:
            waiting += [")", *children.pop(node)[:0:-1], "("]
        else:
            pieces.append("'{}'".format(tips[node - 1].replace("'", "''")))
    return "".join(pieces)
