"""A phylogeny and traits: read before the long work, and matched to the species after ingest."""

from dataclasses import dataclass, field

import numpy as np

from flair_dask.errors import FlairError
from flair_dask.ingestion.aliases import CovariatesLike
from flair_dask.ingestion.annotations.traits import Traits
from flair_dask.ingestion.annotations.trees import Phylogeny, read_tree
from flair_dask.ingestion.table import Reading
from flair_dask.kernels.pooled.phylogeny import place_species
from flair_dask.kernels.pooled.relatives import Tree
from flair_dask.model.traits import TraitDesign
from flair_dask.read_options import ReadOptions
from flair_dask.stores.location import PathLike
from flair_dask.stores.metadata import Attributes
from flair_dask.stores.survey import StoredSurvey, Survey


@dataclass(frozen=True)
class AboutSpecies:
    """The tree with each species' node, the traits' design, and notes for the user."""

    phylogeny: tuple[Tree, np.ndarray] | None = None
    traits: TraitDesign | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SpeciesInputs:
    tree: Phylogeny | None = None
    traits: Traits | None = None

    @classmethod
    def read(
        cls, tree: PathLike | None, traits: "CovariatesLike | None", options: ReadOptions
    ) -> "SpeciesInputs":
        if traits is None and options.trait_sheet is not None:
            raise FlairError("trait_sheet needs the traits. Give them with --traits (traits=).")
        text = ReadOptions(
            encoding=options.encoding, decimal=options.decimal, trait_sheet=options.trait_sheet
        )
        return cls(
            None if tree is None else read_tree(tree, Reading(text)),
            None if traits is None else Traits.read(traits, Reading(text)),
        )

    def identity(self) -> Attributes:
        """Hashes of the tree and traits. With neither it is empty."""
        digests = {
            "tree": self.tree and self.tree.digest,
            "traits": self.traits and self.traits.digest.hex(),
        }
        return {name: digest for name, digest in digests.items() if digest}

    def match(self, survey: StoredSurvey, trait_formula: str | None) -> AboutSpecies:
        if not (self.tree or self.traits):
            return AboutSpecies()
        species, notes, phylogeny, design = Survey(survey.location).species, [], None, None
        table = survey.metadata
        if self.tree:
            tips = self.tree.find(species, table.summed_to)
            phylogeny, notes = (
                place_species(self.tree.parent, self.tree.length, tips),
                [*self.tree.notes],
            )
            if lacking := int((tips < 0).sum()):
                notes.append(f"The tree lacks {lacking:,} species, which get no relatives.")
        if self.traits:
            frame = self.traits.of_species(species, table.has_species_ids, table.summed_to)
            design = TraitDesign.build(frame, trait_formula)
            notes += design.cautions
            if design.lacking:
                notes.append(
                    f"{design.lacking:,} species lack a trait. They are fitted, but say nothing "
                    "about the traits' effects."
                )
        return AboutSpecies(phylogeny, design, notes)
