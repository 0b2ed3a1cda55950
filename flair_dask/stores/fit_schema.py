"""The fit store's variables, and reading its estimates a block at a time."""

from dataclasses import dataclass, replace

import numpy as np

from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.chunks import BY_BITS, BY_BYTES
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitOutcome, TableFacts

POSTERIOR, ABUNDANCE = "posterior", "abundance"
# Checkpoints and an ingested table. It is removed when the fit is whole.
WORK = "work"
INGESTED = f"{WORK}/survey.zarr"
COVARIATES = "covariates"

_BY_COVARIATE, _BY_FACTOR = ("species", "covariate"), ("species", "factor")

BETA = Variable("beta", _BY_COVARIATE, "float64", "coefficients, in the covariates' own units")
BETA_SD = Variable("beta_sd", _BY_COVARIATE, "float64", "calibrated sd of the coefficients")
STANDARD_BETA = Variable("standard_beta", _BY_COVARIATE, "float64", "coefficients of `design`")
LOADINGS = Variable("loadings", _BY_FACTOR, "float64", "factor loadings")
COVARIANCE = Variable(
    "theta_covariance",
    ("species", "entry"),
    "float32",
    "uncalibrated covariance of (standard_beta, loadings): the lower triangle, row by row",
)
INTERVAL_COVARIANCE = Variable(
    "interval_covariance",
    ("species", "entry"),
    "float32",
    "theta_covariance, widened for intervals and draws",
)
_BY_COORDINATE = ("species", "coordinate")
PRIOR_MEAN = Variable("prior_mean", _BY_COORDINATE, "float64", "mean of the species' prior")
PRIOR_SCALE = Variable("prior_scale", _BY_COORDINATE, "float32", "its variances, in `basis`")
MEAN_WEIGHT = Variable("mean_weight", ("species",), "float64", "mean Newton weight of the cells")
STATUS = Variable("status", ("species",), "int8", "index into the store's `statuses` attribute")
Y = Variable(
    "y", ("species", "sample"), "int8", "1 present, 0 absent, -1 unobserved", compression=BY_BITS
)
FACTORS = Variable("factors", ("sample", "factor"), "float64", "factor scores")
FACTOR_COVARIANCE = Variable(
    "factor_covariance",
    ("sample", "factor_entry"),
    "float32",
    "covariance of a sample's scores: the lower triangle, row by row",
)
DESIGN = Variable("design", ("sample", "covariate"), "float64", "standardised design matrix")
COVARIATE = Variable("covariate", ("covariate",), "str", "design column")
FACTOR = Variable("factor", ("factor",), "int64", "factor number, strongest first")

# Of a table with reads. The last two need a taxonomy with markers.
LIBRARY_SIZE = Variable("library_size", ("marker", "sample"), "float64", "total reads")
MARKER = Variable("marker", ("marker",), "str", "marker gene")
MARKER_CODE = Variable("marker_code", ("species",), "int16", "position along `marker`")

# With group, space or time terms.
_BY_GROUP = ("species", "group")
BETA_DOF = Variable("beta_dof", _BY_COVARIATE, "float32", "degrees of freedom of beta_sd")
GROUP = Variable("group", ("group",), "str", "term and group")
GROUP_MEMBERS = Variable("group_members", ("sample", "grouping"), "int32", "the sample's groups")
GROUP_EFFECTS = Variable("group_effects", _BY_GROUP, "float32", "the species' random effect")
GROUP_SPREAD = Variable("group_spread", _BY_GROUP, "float32", "what it adds to the variance of z")
GROUP_VARIANCE = Variable(
    "group_variance", ("species", "grouping"), "float32", "variance of the species' random effects"
)
SCORE_EFFECTS = Variable(
    "score_effects", ("score_level", "factor"), "float64", "scores of X's columns and of the levels"
)
SCORE_ERRORS = Variable(
    "score_errors", ("score_level", "error_draw"), "float32", "draws of their errors"
)

# In the abundance part.
RESIDUAL_VARIANCE = Variable("residual_variance", ("species",), "float32", "s² of the log reads")
RESIDUAL_DOF = Variable("residual_dof", ("species",), "float32", "degrees of freedom of s²")

# In checkpoints.
THETA = Variable("theta", ("species", "coordinate"), "float64", "coefficients and loadings")
PRIOR_VARIANCE = Variable(
    "prior_variance", ("species", "part"), "float64", "prior variance of β and of λ"
)

BETA_DRAWS = Variable("beta", ("chain", "draw", *_BY_COVARIATE), "float32", "coefficient draws")
LOADING_DRAWS = Variable("loadings", ("chain", "draw", *_BY_FACTOR), "float32", "loading draws")
CHAIN = Variable("chain", ("chain",), "int64", "chain number; the draws are independent")
DRAW = Variable("draw", ("draw",), "int64", "draw number")


def create_y(store: Location, table: TableFacts, block: int) -> StoredArray:
    """A table with under 2% presences takes less than a bit a cell even by bytes, and is then
    several times as quick to read."""
    is_sparse = table.presences + table.unobserved < 0.02 * table.samples * table.species
    variable = replace(Y, compression=BY_BYTES) if is_sparse else Y
    return variable.create_rows(store, table.species, block, table.samples)


def label_abundance(part: Location, columns: list[str], k: int) -> None:
    """Name the part's own dimensions apart, since xarray aligns a group with its parent."""
    for name in part.children():
        file = part / name / "zarr.json"
        if name != "zarr.json" and (array := file.read_json()):
            array["dimension_names"] = [*map(_of_abundance, array["dimension_names"])]
            file.write_json(array)
    for variable, values in ((COVARIATE, columns), (FACTOR, range(1, k + 1))):
        name = _of_abundance(variable.name)
        replace(variable, name=name, dims=(name,)).write(part, values)


def _of_abundance(dimension: str) -> str:
    is_shared = dimension in ("species", "sample", "group")
    return dimension if is_shared else f"{ABUNDANCE}_{dimension.removeprefix(f'{ABUNDANCE}_')}"


@dataclass(frozen=True)
class Estimates:
    """Each species' θ_j = (standardised β_j, λ_j) and its packed covariance V_j.

    Probabilities are averaged over `posterior_covariance`. Intervals and draws use `covariance`.
    """

    standard_beta: StoredArray
    loadings: StoredArray
    covariance: StoredArray
    posterior_covariance: StoredArray

    @classmethod
    def open(cls, store: Location, extras: list[str]) -> "Estimates":
        wider = INTERVAL_COVARIANCE if INTERVAL_COVARIANCE.name in extras else COVARIANCE
        return cls(*(each.open(store) for each in (STANDARD_BETA, LOADINGS, wider, COVARIANCE)))

    def theta(self, species: slice | np.ndarray) -> np.ndarray:
        return np.hstack([self.standard_beta[species], self.loadings[species]])


@dataclass(frozen=True)
class TypicalSpecies:
    """Index it by species for the θ that each is compared with: zero, except for abundance."""

    by_marker: np.ndarray
    codes: StoredArray | None

    @classmethod
    def open(cls, store: Location, outcome: FitOutcome, d: int) -> "TypicalSpecies":
        codes = MARKER_CODE.open(store) if MARKER_CODE.name in outcome.extras else None
        return cls(np.reshape(outcome.typical or np.zeros(d), (-1, d)), codes)

    def markers(self, species: slice | np.ndarray) -> np.ndarray:
        return self.codes[species] if self.codes else np.zeros(len(np.r_[species]), int)

    def __getitem__(self, species: slice | np.ndarray) -> np.ndarray:
        """A row for each species, or one for all."""
        return self.by_marker[self.codes[species]] if self.codes else self.by_marker
