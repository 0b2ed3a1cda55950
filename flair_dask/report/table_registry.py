"""The tables that `export` writes. To add one, write its function and name it here.

The function takes the fit, and whichever of `export`'s options it uses. It returns a frame, or
yields frames or Arrow tables. Modules are named and not imported, so that `--help` is quick.
"""

from typing import NamedTuple


class Registered(NamedTuple):
    function: str  # "module.name", in `analyses`
    ignores: tuple[str, ...] = ("level",)  # any other option that it does not take is refused
    named: tuple[str, ...] = ()  # columns of species' names, to which `taxon=True` adds taxa
    of_each_part: bool = False  # with part="abundance", it gets that part in place of the fit


TABLES = {
    "coefficients": Registered("tables.all_coefficients", of_each_part=True),
    "species": Registered("tables.all_species"),
    "loadings": Registered("tables.all_loadings"),
    "factors": Registered("tables.factors", ("level", "species")),
    "variance": Registered("tables.all_variance_shares", of_each_part=True),
    "traits": Registered("tables.trait_effects", ("species",), of_each_part=True),
    "discoveries": Registered("responses.discoveries.in_blocks", ("level", "taxon")),
    "terms": Registered("responses.discoveries.terms"),
    "taxa": Registered("responses.taxon_responses.taxon_responses"),
    "partners": Registered("associations.partners_of_each", named=("species", "other")),
    "pairs": Registered("associations.pairs", named=("species", "other")),
    "edges": Registered("associations.edges", ("taxon",)),
    "fitted": Registered("tables.all_fitted", of_each_part=True),
    "scores": Registered("tables.all_scores"),
    "community": Registered("tables.community_means"),
    "groups": Registered("tables.group_terms"),
    "random_effects": Registered("tables.all_random_effects", of_each_part=True),
}
