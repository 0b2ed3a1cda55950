"""The design of the species' traits, whose effects move the prior mean of their responses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.model import formula as formulas
from flair_dask.model import terms
from flair_dask.model.design import Design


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

    @classmethod
    def build(cls, traits: pd.DataFrame, formula: str | None) -> "TraitDesign":
        try:
            if formula and terms.split(formula)[1]:
                raise FlairError("It takes no group, space or time terms. Leave those out.")
            used = formulas.parse(formula or "~ .", list(traits.columns)).variables
            known = traits[used].notna().all(axis=1).to_numpy()
            if not used or not known.any():
                empty = [name for name in used if traits[name].isna().all()]
                cause = f"No species has a value for {listing(empty) or 'every trait in it'}"
                raise FlairError(f"{cause}. Name other traits.")
            design = Design.build(traits[known], formula)
        except FlairError as error:
            raise FlairError(
                f"The trait formula (--trait-formula) cannot be used, with the traits as its "
                f"covariates and the species as its samples. {error}"
            ) from error
        matrix = np.zeros((len(traits), len(design.columns) + (not known.all())))
        matrix[known, : len(design.columns)], matrix[:, 0] = design.x, 1
        matrix[~known, -1] = 1
        return cls(
            design.formula, design.columns[1:], design.scale[1:], matrix, int((~known).sum())
        )
