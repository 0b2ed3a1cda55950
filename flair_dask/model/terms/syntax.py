"""The kinds of random term, and how they are told from a formula's fixed terms."""

from collections.abc import Collection

from flair_dask.errors import FlairError
from flair_dask.model.formula.parsing import check_variables
from flair_dask.model.terms.base import Term
from flair_dask.model.terms.group import Group
from flair_dask.model.terms.serial import Serial
from flair_dask.model.terms.space import Space
from flair_dask.values.formula_text import pieces, split_at, tokens

KINDS: list[type[Term]] = [Group, Space, Serial]


def split(formula: str) -> tuple[str, list[Term]]:
    """The formula without its random terms, and those terms."""
    left, tilde, right = formula.partition("~") if "~" in formula else ("", "~", formula)
    try:
        pieces(right)
    except ValueError:
        return formula, []  # the parser of the fixed terms says what is wrong
    fixed, terms = [], []
    for summand in split_at("+", right):
        first, *removed = split_at("-", summand)
        if found := _read(first):
            terms += found
            # A term that is taken away stays with the fixed ones, as "+ - x" means "- x".
            summand = summand[len(first) :]
        for text in removed:
            _read(f"-{text}")
        if summand or not found:
            fixed.append(summand)
    if not terms:
        return formula, []
    return f"{left}{tilde} {'+'.join(fixed).strip() or '1'}", [*dict.fromkeys(terms)]


def check_columns(terms: list[Term], columns: Collection[str]) -> None:
    for term in terms:
        check_variables([*term.variables], str(term), columns)


def _read(text: str) -> list[Term]:
    """Its random terms. It is refused if it has one that is miswritten, crossed or taken away."""
    kinds = [kind for kind in KINDS if kind.is_in(text)]
    words = [token.strip() for token in tokens(text) if not token.isspace()]
    terms = [term for kind in kinds for term in kind.read(words)]
    if kinds and not terms:
        *others, last = (example for kind in KINDS for example in kind.examples)
        raise FlairError(
            f"Cannot read {text.strip()!r}. Add each of these with a plain +, and with names of "
            f"columns: {', '.join(others)} or {last}."
        )
    return terms
