"""The attributes of each kind of store, typed. A field's name is its key in the root's JSON."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar

import msgspec

from flair_dask._version import __version__
from flair_dask.options import CalibrationName, PriorName, Settings

FORMAT_VERSION = 4
PHYLOGENY = "phylogeny"
# In place of a term's number, for the part of the scores that no term explains.
NOISE = -1

Attributes = dict[str, Any]
StoreKind = Literal["survey", "fit", "prediction"]
Part = TypeVar("Part")


def as_attributes(*parts: object) -> Attributes:
    """The parts side by side, as plain JSON values. A field that is None is left out."""
    plain = (msgspec.to_builtins(part, enc_hook=_plain_number) for part in parts)
    return {name: value for part in plain for name, value in part.items() if value is not None}


def _plain_number(value: Any) -> Any:
    return value.tolist()  # NumPy's scalars and arrays


def parsed(attributes: Attributes, kind: type[Part]) -> Part | None:
    """None if the attributes do not hold that part."""
    try:
        return msgspec.convert(attributes, kind)
    except msgspec.ValidationError:
        return None


@dataclass(frozen=True, kw_only=True)
class Header:
    """What every store has. `identity` stands for the input and the options."""

    flair_dask_store: StoreKind
    format_version: int = FORMAT_VERSION
    package_version: str = __version__
    identity: Attributes
    complete: bool = False
    # Why an unfinished store is not worth resuming, if it is not.
    damaged: bool | None = None
    refused: bool | None = None
    # Set by the migration: each array that the store's version did not keep, and what to do.
    missing: dict[str, str] | None = None

    @property
    def kind(self) -> StoreKind:
        return self.flair_dask_store

    def why_missing(self, array: str) -> str | None:
        return (self.missing or {}).get(array)


@dataclass(frozen=True, kw_only=True)
class TableFacts:
    """What a fit keeps of its survey."""

    fingerprint: str
    samples: int
    species: int
    presences: int
    unobserved: int
    ranks: list[str]
    min_presences: int = 0  # the cut that the survey had
    dropped_presences: int = 0  # of the species that it left out
    # How many species were in exactly 1, 2, …, 10 samples before that cut. Empty if unknown.
    frequencies: list[int] = field(default_factory=list)
    summed_to: str | None = None  # the rank whose taxa are the species

    @property
    def has_absences(self) -> bool:
        return self.presences + self.unobserved < self.samples * self.species


@dataclass(frozen=True, kw_only=True)
class SurveyMetadata(TableFacts):
    has_sample_ids: bool
    has_species_ids: bool
    covariate_names: list[str]
    min_count: float
    notes: list[str]
    reads_digest: str | None = None  # `fingerprint` does not cover the reads

    @property
    def has_reads(self) -> bool:
        return self.reads_digest is not None


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """With the stored covariates, this is all that it takes to build the design again."""

    formula: str
    variables: list[str]
    columns: list[str]
    terms: dict[str, list[int]]
    levels: dict[str, list[str]]
    centre: list[float]
    scale: list[float]
    # Set by the migration, if `formula` would give another design under today's rules.
    equivalent_formula: str | None = None


@dataclass(frozen=True, kw_only=True)
class AddedGroup:
    """A group term that the formula lacked, and a `note` on why it needed it."""

    columns: list[str]
    note: str


@dataclass(frozen=True, kw_only=True)
class EffortFacts:
    """How the formula stands to the samples' total reads, and any `cautions` for each term.

    With `common_depths`, one for each marker, the fit holds the reads, and the community is tested
    as if no sample were deeper. A presence there needs `least_count` reads, as it did in the table.
    """

    markers: list[str] = field(default_factory=list)
    depth_terms: list[str] = field(default_factory=list)
    common_depths: list[float] = field(default_factory=list)
    least_count: float = 1.0
    cautions: dict[str, list[str]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class FitSetup(TableFacts):
    """What is known before the first round."""

    options: Attributes
    seed: int
    design: Encoding
    cautions: list[str]
    block_size: int
    min_count: float | None = None  # the survey's, if it is known
    prior_reason: str = ""  # empty if the prior was named, or the input needed it
    added_groups: list[AddedGroup] = field(default_factory=list)
    effort: EffortFacts = field(default_factory=EffortFacts)

    @cached_property
    def settings(self) -> Settings:
        return Settings.from_flat(self.options)

    def size_columns(self, added_from: int) -> list[int]:
        """Of an abundance part's design: the formula's terms of depth, and those that it added.

        With several markers there are none, since each would be another marker's for most species.
        """
        if self.effort.markers:
            return []
        of_depth = (
            column for term in self.effort.depth_terms for column in self.design.terms[term]
        )
        return [*of_depth, *range(added_from, len(self.design.columns))]

    @property
    def prior(self) -> PriorName:
        return self.options["prior"]


@dataclass(frozen=True, kw_only=True)
class RankChoice:
    jic: list[float] | None = None


@dataclass(frozen=True)
class Round:
    objective: float
    seconds: float
    k: int


@dataclass(frozen=True, kw_only=True)
class TraitFacts:
    """Γ as (column, coordinate), for standardised traits. Its variances are in `basis`."""

    formula: str
    columns: list[str]
    scale: list[float]
    effects: list[list[float]]
    whitened_variances: list[list[float]]


@dataclass(frozen=True, kw_only=True)
class CommunityFacts:
    """The pooled prior, on the standardised scale. `covariance` is `basis`ᵀ`basis`."""

    mean: list[float]
    covariance: list[list[float]]
    basis: list[list[float]]
    support: list[float] | None = None
    widening: float = 1.0
    scale_variance: float = 0.0
    tree_shares: dict[str, float] = field(default_factory=dict)
    traits: TraitFacts | None = None
    # Whether some V_j may belong to the prior of an earlier round.
    may_be_stale: bool = False

    @property
    def relatives(self) -> str:
        """What the prior took the species' relationships from, if anything."""
        if PHYLOGENY in self.tree_shares:
            return PHYLOGENY
        return "taxonomy" if self.tree_shares else ""


@dataclass(frozen=True, kw_only=True)
class TermFacts:
    """A group, space or time term, with its number of groups or distinct places."""

    name: str
    levels: int
    unit: str


@dataclass(frozen=True, kw_only=True)
class ComponentFacts:
    """One part of the scores' mixed model: S_t, and wᵀK_t w for the rows w of (XᵀX)⁻¹Xᵀ.

    `ratio` is its variance over the noise's, for all factors together.
    """

    term: int
    range: float | None = None
    ratio: float
    of_factors: list[list[float]]
    of_coefficients: list[list[float]]


@dataclass(frozen=True, kw_only=True)
class RandomEffectFacts:
    """One grouping of the species' random effects. Clusters in space or time have a `width`."""

    term: int
    variance: float
    width: float | None = None


@dataclass(frozen=True, kw_only=True)
class DependenceFacts:
    """`uncertainty` and `dof` are as in `kernels.pooled.mixed.Covariances`."""

    terms: list[TermFacts]
    components: list[ComponentFacts]
    own_effects: list[RandomEffectFacts]  # the species' random effects
    strength: list[float]
    uncertainty: list[list[float]]
    dof: float


@dataclass(frozen=True, kw_only=True)
class RarityFacts:
    """Multiples of a species' probability in new samples, by its presences: 0, 1, …, and more.

    The first row is for known groups, and there is one for a new group of each of `own_effects`.
    `scales` corrects the probability, and `unseen` stands for the species that the fit lacks.
    """

    scales: list[list[float]]
    unseen: list[list[float]]


@dataclass(frozen=True, kw_only=True)
class FitOutcome:
    """What is known once the estimates are written."""

    k: int
    rho: float
    converged: bool
    history: list[Round]
    statuses: list[str]
    status_counts: list[int]
    rare_species: int
    community: CommunityFacts | None = None
    dependence: DependenceFacts | None = None
    rarity: RarityFacts | None = None  # of pooled fits
    ignored_groups: list[str] = field(default_factory=list)
    # The names of the arrays that not every fit has.
    extras: list[str] = field(default_factory=list)
    # In an abundance part: the θ of the typical species, which effects are measured against. Each
    # marker has its own, one after another.
    typical: list[float] | None = None


@dataclass(frozen=True, kw_only=True)
class DrawCount:
    draws: int


@dataclass(frozen=True, kw_only=True)
class AbundanceFacts:
    """Where the abundance part differs from its fit. Its first factors are `presence_scores`."""

    design: Encoding
    block_size: int
    calibration: CalibrationName
    presence_scores: int
    reads_digest: str | None
    outcome: FitOutcome
    # In a part without `log_total`, these take a row of the standardised design to it.
    log_total_slopes: list[float] | None = None


@dataclass(frozen=True, kw_only=True)
class AbundancePart:
    abundance: AbundanceFacts | None = None


@dataclass(frozen=True, kw_only=True)
class FitMetadata(AbundancePart, DrawCount, FitOutcome, RankChoice, FitSetup, Header):
    """A finished fit."""

    @property
    def flagged(self) -> dict[str, int]:
        """How many species have each status but "ok"."""
        counts = zip(self.statuses[1:], self.status_counts[1:], strict=True)
        return {status: count for status, count in counts if count}
