"""Phylogenies in Newick, alone, in NEXUS, in a QIIME 2 artifact or from R.

A tree of any size and depth is three arrays, found from the positions of its brackets and commas.
DendroPy overflows the stack on a deep tree. TreeSwift takes over three times as long on 250,000
tips, and drops the apostrophe from a label such as 'd''Urville'.
"""

import hashlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import files, names, r_files
from flair_dask.ingestion.alignment import find_species, summed_text
from flair_dask.ingestion.opening import open_input
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.decoding import TextChunks
from flair_dask.stores.location import Location, PathLike

MOST_TREE_BYTES, MOST_PACKED_TREE_BYTES = 2 * files.GIB, 512 * files.MIB
_QUOTED = r"'(?:[^']|'')*+'|\"[^\"]*+\""
_NESTED_COMMENT = r"\[(?:[^\[\]]++|" * 15 + r"\[[^\[\]]*+\]" + r")*+\]" * 15
# A quote opens a label only at its start: the one in d'Urville is a letter.
_QUOTED_OR_COMMENT = re.compile(rf"(?:(?<=[(),\]])|\A)\s*({_QUOTED})|{_NESTED_COMMENT}|\[[^\]]*\]")
_MARK = "\uffff"  # stands in for a quoted label; it is no character, so no text holds one
# What MAFFT, USEARCH and the Open Tree of Life add to a name.
_TAGS = re.compile(r"^_R_|;size=\d+;?$|[ _]ott\d+$")
_NEXUS_TREE = re.compile(r"(?i);\s*u?tree\s[^=;]*=([^;]*)")
_NEXUS_NAMES = re.compile(r"(?i);\s*translate\s([^;]*)")


@dataclass(frozen=True)
class Phylogeny:
    """Nodes, each after its `parent`, with the root first. `tips` maps labels to nodes."""

    name: str
    parent: np.ndarray
    length: np.ndarray
    tips: pd.Series
    notes: list[str]
    digest: str

    def find(self, species: pd.Index, summed_to: str | None = None) -> np.ndarray:
        """Each species' tip, or −1."""
        tips = self.tips.set_axis(_as_species(self.tips.index, species))
        wanted = tips[tips.index.isin(species)]
        if wanted.index.has_duplicates:
            repeated = wanted.index[wanted.index.duplicated()].unique()
            raise FlairError(
                f"{self.name} has more than one tip named {listing(repeated)}. Keep one of each."
            )
        nodes = wanted.reindex(species, fill_value=-1).to_numpy(np.int64, copy=True)
        if (nodes >= 0).sum() < 2:
            raise FlairError(
                f"{self.name} holds {(nodes >= 0).sum()} of the table's species: its tips begin "
                f"{listing(self.tips.index[:3])} and the table {listing(species[:3])}. "
                + (summed_text(summed_to) if summed_to else "Make the ids agree.")
            )
        return nodes


def _as_species(labels: pd.Index, species: pd.Index) -> pd.Index:
    """The tips' labels as the table spells them. A tag is dropped only where that finds a match."""
    found = find_species(labels, species)
    if not len(lacking := species[~species.isin(found)]):
        return found
    bare = labels.str.replace(_TAGS, "", regex=True)
    tagged = np.flatnonzero((bare != labels) & ~found.isin(species))
    named = find_species(bare[tagged], lacking)
    is_match = named.isin(lacking) & ~named.duplicated(keep=False)
    ids = found.to_numpy(object, copy=True)
    ids[tagged[is_match]] = named[is_match]
    return pd.Index(ids, dtype=object)


def read_tree(source: PathLike, reading: Reading) -> Phylogeny:
    if not files.is_path(source):
        raise FlairError(
            f"Cannot read a {type(source).__name__} as a tree. Write it to a Newick file, and "
            "give that path."
        )
    if isinstance(source, str) and source.lstrip().startswith("(") and ";" in source:
        return parse_newick(source, "The tree")
    name = Location.of(source).url
    with files.explaining(name), reading.resources:
        file = open_input(source, "tree", reading)
        if r_files.is_r_file(file):
            return parse_newick(r_files.read_newick(file, reading), name)
        file.check_size(MOST_PACKED_TREE_BYTES if file.packed else MOST_TREE_BYTES)
        text = b"".join(TextChunks(file, reading, MOST_TREE_BYTES, MOST_TREE_BYTES)).decode()
    return parse_newick(text, name)


def parse_newick(text: str, name: str) -> Phylogeny:
    quoted: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        if match[1]:
            quoted.append(_unquoted(match[1]))
        return _MARK if match[1] else ""

    digest = hashlib.sha256(text.strip().encode()).hexdigest()
    translated: dict[str, str] = {}
    if text.lstrip()[:6].upper() == "#NEXUS":
        text, translated = _from_nexus(text, name)
    if any(mark in text for mark in "'\"["):
        text = _QUOTED_OR_COMMENT.sub(set_aside, text)
    tree, _, rest = text.replace("\n", "").strip().partition(";")
    if not tree.startswith("("):
        raise FlairError(
            f"{name} is not a Newick tree, which begins with '('. Is it the right file? If so, "
            "save it as Newick."
        )
    if "]" in tree:
        raise FlairError(
            f"{name} has a ']' that closes no comment. Put its label in single quotes."
        )
    if rest.strip():
        raise FlairError(
            f"{name} goes on after its first ';'. Keep one tree in the file, and put labels that "
            "hold a semicolon in single quotes."
        )
    if _has_decimal_commas(tree):
        raise FlairError(
            f"The branch lengths of {name} have decimal commas, which Newick takes for more tips. "
            "Save it with decimal points."
        )
    pieces = re.split(r"([(),])", tree)
    marks, before = np.array([*pieces[1::2], ";"]), pd.Series(pieces[::2], dtype="string[pyarrow]")
    del pieces
    parent = _parents(marks, before.str.strip(), name)

    # A node's label and length stand before the mark that ends it.
    ends = marks != "("
    is_tip = np.append("(", marks[:-1])[ends] != ")"
    written = before[ends]
    labels = written.str.replace(":.*", "", regex=True).str.strip().to_numpy(object, copy=True)
    if (is_quoted := labels == _MARK).sum() != len(quoted):
        raise FlairError(f"{name} has a label that is only partly in quotes. Quote all of it.")
    labels[is_quoted] = quoted
    length, notes = _lengths(written.str.replace("^[^:]*:?", "", regex=True).str.strip(), name)
    last = len(parent) - 1
    ids = names.as_ids(translated.get(label, label) for label in labels[is_tip])
    tips = pd.Series(last - np.flatnonzero(is_tip), ids)
    return Phylogeny(name, last - parent[::-1], length[::-1].copy(), tips, notes, digest)


def _from_nexus(text: str, name: str) -> tuple[str, dict[str, str]]:
    """Its one tree, and the names for which its tips' numbers stand."""
    quoted: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        if not match[1]:
            return ""
        quoted.append(match[1])
        return f"{_MARK}{len(quoted) - 1}{_MARK}"

    def restored(part: str) -> str:
        return re.sub(rf"{_MARK}(\d+){_MARK}", lambda match: quoted[int(match[1])], part)

    text = re.sub(rf"(?<![^\s(),\]])({_QUOTED})|{_NESTED_COMMENT}", set_aside, text)
    if len(trees := _NEXUS_TREE.findall(text)) != 1:
        raise FlairError(
            f"{name} is a NEXUS file with {len(trees):,} trees, and a fit takes one, such as their "
            "consensus. Save it as Newick."
        )
    table = found[1] if (found := _NEXUS_NAMES.search(text)) else ""
    pairs = re.findall(r"([^\s,]+)\s+([^,]*[^\s,])", table)  # ape does not quote spaces
    return restored(trees[0]), {key: _unquoted(restored(label)) for key, label in pairs}


def _unquoted(label: str) -> str:
    return label[1:-1].replace(label[0] * 2, label[0]) if label[0] in "'\"" else label


def _has_decimal_commas(tree: str) -> bool:
    """Whether most lengths are whole, and followed by a bare number with no length."""
    split = sum(1 for _ in re.finditer(r":\s*-?\d+,\d+(?:[eE][-+]?\d+)?\s*[,)]", tree))
    return split > 1 and 2 * split > tree.count(":")


def _parents(marks: np.ndarray, before: pd.Series, name: str) -> np.ndarray:
    """Each node's parent, with the nodes numbered in the order in which their text ends.

    `marks` are the brackets, commas and semicolon, and `before` is the text before each.
    """
    depth = np.cumsum((marks == "(").astype(np.int64) - (marks == ")"))
    follows_close = np.append("", marks[:-1]) == ")"
    misplaced = (marks == "(") & (follows_close | (before != "").to_numpy(bool))
    if depth[-1] or (depth[:-2] < 1).any() or misplaced.any():
        raise FlairError(
            f"The brackets of {name} do not make one tree. Check that it is not cut off, and that "
            "labels with brackets or commas are in single quotes."
        )
    # Sorted by depth, siblings lie together. A ')' ends the last, and their parent comes next.
    closes = marks[marks != "("] == ")"
    order = np.argsort(depth[marks != "("] + closes, kind="stable")
    last_child = np.minimum.accumulate(
        np.where(closes[order], np.arange(len(order)), len(order))[::-1]
    )[::-1]
    parent = np.empty(len(order), np.int64)
    parent[order] = order[last_child] + 1
    parent[-1] = len(order) - 1
    return parent


def _lengths(texts: pd.Series, name: str) -> tuple[np.ndarray, list[str]]:
    length = pd.to_numeric(texts, errors="coerce").to_numpy(np.float64, na_value=np.nan, copy=True)
    missing = texts.isin(("", "NA", "NaN", "nan")).to_numpy(bool, copy=True)
    if (wrong := ~np.isfinite(length) & ~missing).any():
        raise FlairError(
            f"{name} has the branch lengths {listing(texts[wrong], 3)}, which are not numbers. "
            "Correct them, and put labels that hold a colon in single quotes."
        )
    length[-1], missing[-1] = 0, False  # the root's
    notes = []
    if negative := int((length < 0).sum()):
        notes.append(f"{negative:,} branches of the tree have a negative length, taken as 0.")
    if not (length > 0).any():
        return np.ones(len(length)), ["The tree has no branch lengths, so all are taken as equal."]
    if missing.any():
        length[missing] = np.median(length[length > 0])
        notes.append(f"{missing.sum():,} branches of the tree have no length, and get the median.")
    return np.maximum(length, 0), notes
