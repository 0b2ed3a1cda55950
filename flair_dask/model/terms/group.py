"""`(1 | site)`: the samples of a group are alike, and the groups are independent."""

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.errors import FlairError, listing
from flair_dask.model.formula.functions import is_categorical
from flair_dask.model.formula.parsing import Formula
from flair_dask.model.terms.base import Places, RandomEffects, Term
from flair_dask.values.formula_text import pieces, quoted, unquoted

FEWEST_SPARE_GROUPS = 8


class Group(Term):
    examples = ("(1 | site)", "(1 | site / plot)", "(1 | site:year)")
    names_units = True

    @classmethod
    def is_in(cls, text: str) -> bool:
        return any(
            each[0] == "(" and "|" in pieces(each, open_groups=True) for each in pieces(text)
        )

    @classmethod
    def read(cls, words: list[str]) -> list[Term]:
        match words:
            case ["(", "1", "|", *rest, ")"] if len(rest) % 2 and {*rest[1::2]} <= {":", "/"}:
                # a / b is a + a:b.
                names, signs = tuple(map(unquoted, rest[::2])), [*rest[1::2], "/"]
                return [cls(names[: i + 1]) for i, sign in enumerate(signs) if sign == "/"]
            case ["(", first, second, third, *_] if (first, second) != ("1", "|") or third == "|":
                raise FlairError(
                    f"{''.join(words)!r} asks for random slopes, which are not supported. Write "
                    "(1 | group) for an effect of each group, and put the covariate in the formula "
                    "as an ordinary term."
                )
        return []

    def __str__(self) -> str:
        return f"(1 | {':'.join(map(quoted, self.groups))})"

    @property
    def name(self) -> str:
        return ":".join(self.groups)

    def refuse_misreading(self, covariates: pd.DataFrame, fixed: Formula) -> None:
        """`check` would find this too, but the design is refused first for its many columns."""
        is_factor = len(self.groups) == 1 and is_categorical(covariates[self.name])
        if is_factor and self.name in map(fixed.name_of, fixed.terms):
            raise FlairError(
                f"{self.name!r} is both a fixed factor and a group. Keep {self.name!r} to compare "
                f"its levels, or {self} to allow for them."
            )

    def levels(self, covariates: pd.DataFrame, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((labels.max() + 1, 0)), labels

    def check(self, places: Places, x: np.ndarray, columns: list[str]) -> list[str]:
        count = places.count
        if count == 1:
            raise FlairError(f"All samples are in one group of {self}. Leave the term out.")
        if count == len(x):
            raise FlairError(
                f"Every sample has a group of its own in {self}, so nothing is shared. Leave the "
                "term out, or name a column whose values repeat."
            )
        within = within_groups(places.codes, x)
        constant = np.flatnonzero(np.abs(within).max(axis=0) < 1e-8)[1:]
        named = listing(columns[column] for column in constant)
        spare = count - x.shape[1] + np.linalg.matrix_rank(within, 1e-6)
        if spare < 1:
            raise FlairError(
                f"The fixed terms ({named}) already give every group of {self} its own mean, so "
                f"{self.name!r} is both a fixed factor and a group. Keep one or the other."
            )
        if len(constant) and spare < FEWEST_SPARE_GROUPS:
            return [
                f"{self} has only {count} groups, too few to judge {named}, which do not vary "
                "within them. Expect long and rough intervals for those."
            ]
        return []

    def random_effects(self, places: Places) -> list[RandomEffects]:
        return [RandomEffects(self, places.codes, [*places.labels])]

    def has_level_effects(self, places: Places) -> bool:
        return True

    def neighbours(
        self, places: Places, new: pd.DataFrame, labels: np.ndarray, reach: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return labels[:, None], np.ones((len(new), 1)), np.zeros(len(new))

    def notes_on_lacking(self, lacking: list[str]) -> list[str]:
        """Leaving the column out is the usual way to ask for a new group."""
        return []


def group_means(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(group, column), for groups that are numbered from 0."""
    members = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
    return members @ values


def within_groups(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each column less its group's mean."""
    return values - group_means(codes, values)[codes]
