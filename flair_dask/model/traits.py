"""The design of the species' traits, whose effects move the prior mean of their responses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from flair_dask.errors import FlairError, listing
from flair_dask.model.design import Design
from flair_dask.model.formula import parsing as formulas
from flair_dask.model.terms import syntax as terms
from flair_dask.values.columns import is_text, stray_values, typed_column
from flair_dask.values.labels import without_spellings
from flair_dask.values.numbers import proven_decimal


@dataclass(frozen=True)
class TraitDesign:
    """`matrix` has a column of ones, then the standardised `columns`, in which `scale` is a unit.

    A species that lacks a trait has zeros there, and a 1 in a last column. So those species have a
    mean of their own, and say nothing about the traits' effects.
    """

    formula: str
    columns: list[str]
    scale: np.ndarray
    matrix: np.ndarray
    lacking: int
    cautions: list[str]

    @classmethod
    def build(cls, traits: pd.DataFrame, formula: str | None) -> "TraitDesign":
        try:
            if formula and terms.split(formula)[1]:
                raise FlairError("It takes no group, space or time terms. Leave those out.")
            used = formulas.parse(formula or "~ .", [*without_spellings(traits)]).variables
            known = traits[used].notna().all(axis=1).to_numpy()
            if not used or not known.any():
                empty = [name for name in used if traits[name].isna().all()]
                cause = f"No species has a value for {listing(empty) or 'every trait in it'}"
                raise FlairError(f"{cause}. Name other traits.")
            design = Design.build(_of_known(traits, known), formula)
        except FlairError as error:
            raise FlairError(
                f"The trait formula (--trait-formula) cannot be used, with the traits as its "
                f"covariates and the species as its samples. {error}"
            ) from error
        matrix = np.zeros((len(traits), len(design.columns) + (not known.all())))
        matrix[known, : len(design.columns)], matrix[:, 0] = design.x, 1
        matrix[~known, -1] = 1
        columns, lacking = (design.columns[1:], design.scale[1:]), int((~known).sum())
        return cls(design.formula, *columns, matrix, lacking, design.cautions())


def _of_known(traits: pd.DataFrame, known: np.ndarray) -> pd.DataFrame:
    """A slip in a row that lacks another trait should not make a factor of its column."""
    kept = traits[known].copy()
    for name, column in without_spellings(traits).items():
        if is_text(column) and stray_values(column):
            texts = kept[name].fillna("").to_numpy(object)
            typed = typed_column(texts, proven_decimal(pa.array(texts, pa.string())))
            kept[name] = kept[name] if is_text(typed) else typed.array
    return kept
