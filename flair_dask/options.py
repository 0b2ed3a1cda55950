"""What a fit can be asked for. Only the standard library is used, so that `--help` is quick."""

import math
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, get_args

from flair_dask.errors import FlairError

LinkName = Literal["logit", "probit"]
PriorName = Literal["independent", "pooled"]
CalibrationName = Literal["entrywise", "rho", "none"]
PartName = Literal["presence", "abundance", "either"]
DesignName = Literal["main", "dense", "intercept", "repeated", "rare", "grouped", "spatial"]

LINKS, PRIORS, CALIBRATIONS, PARTS, DESIGNS = map(
    get_args, (LinkName, PriorName, CalibrationName, PartName, DesignName)
)

# Every store's identity holds these, even at their defaults. Adding one would change them all.
_ALWAYS_RECORDED_SETTINGS = (
    *("formula", "k", "k_max", "link", "prior", "use_taxonomy", "calibration", "draws", "seed"),
)
_ALWAYS_RECORDED_OPTIONS = (
    *("tolerance", "step_tolerance", "max_rounds", "max_steps", "clip", "min_prior_variance"),
    *("max_prior_variance", "coefficient_bound", "factor_bound", "block_size"),
)


def check_whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FlairError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_between(name: str, value: object, low: float = 0, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low}" if high == math.inf else f"between {low} and {high}"
        raise FlairError(f"{name} must be a number {limits}, not {value!r}.")
    return float(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise FlairError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def option(
    default: Any,
    kind: type,
    help: str,
    *,
    choices: tuple[str, ...] = (),
    positive: bool = False,
    many: bool = False,
) -> Any:
    """A dataclass field with the rules that check it and make its flag.

    A number may be zero unless it is `positive`. An option of `many` values is a tuple.
    """
    rules = {"kind": kind, "help": help, "choices": choices, "positive": positive, "many": many}
    return field(default=default, metadata=rules)


def option_text(name: str, value: object = None) -> str:
    """An option as the command line and Python spell it, for messages."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{flag} ({name}=)"
    return f"{flag} ({name}=True)" if value is True else f"{flag} {value} ({name}={value!r})"


def check_fields(options: Any) -> None:
    """Check a frozen dataclass, and make its values plain, so that equal ones are stored alike."""
    for each in fields(options):
        value = getattr(options, each.name)
        if each.metadata["many"]:
            listed = (
                value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            )
            items = () if value is None else listed
            value = tuple(_checked(each.name, item, each.metadata) for item in items)
        elif value is not None or each.default is not None:
            value = _checked(each.name, value, each.metadata)
        object.__setattr__(options, each.name, value)


def _checked(name: str, value: Any, rules: Mapping[str, Any]) -> Any:
    kind, choices = rules["kind"], rules["choices"]
    if choices:
        valid, wanted = value in choices, " or ".join(map(repr, choices))
    elif kind is bool:
        valid, wanted = value in (True, False), "True or False"
    elif kind is str:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        valid, wanted = isinstance(value, str | Real), "text"
    else:
        valid = isinstance(value, Integral if kind is int else Real) and math.isfinite(value)
        valid = valid and (value > 0 and value is not True if rules["positive"] else value >= 0)
        limit = " above zero" if rules["positive"] else ", zero or more"
        wanted = f"a whole number{limit}" if kind is int else f"a number{limit}"
    if not valid:
        raise FlairError(f"{option_text(name)} must be {wanted}, not {value!r}.")
    return kind(value)


def identifying(options: Any, always: Collection[str]) -> dict[str, Any]:
    """The values that tell one store from another.

    The options in `always` are recorded. Any other counts only when it is not at its default,
    so that adding an option leaves every existing store with the identity that it had.
    """
    values = {name: getattr(options, name) for name in always}
    for each in fields(options):
        if (value := getattr(options, each.name)) != each.default:
            values[each.name] = value
    return values


def _positive(default: float | None, kind: type, help: str) -> Any:
    return option(default, kind, help, positive=True)


@dataclass(frozen=True, kw_only=True)
class Options:
    """Tolerances, bounds and block size. Their defaults are the published method's.

    Bounds and variances apply to standardised covariates. A round updates every species'
    parameters, and then every sample's factor scores.

    Parameters
    ----------
    tolerance
        Stop when a round raises the objective by less than this fraction. By default 0.001, or
        0.0001 under the pooled prior.
    step_tolerance
        The update of one species or sample ends at a Newton step this short.
    max_rounds
        The most rounds. A fit that needs more warns that it has not converged.
    max_steps
        The most Newton steps in one update of a species or sample.
    clip
        The starting values come from probabilities clipped to [clip, 1 - clip].
    min_prior_variance, max_prior_variance
        Limits on the prior variances that the published method takes from the data.
    coefficient_bound
        The largest absolute value of a coefficient or loading.
    factor_bound
        The largest absolute value of a factor score. By default 2 sqrt(log(kn)), for n samples.
    block_size
        The number of species in a task; by default chosen from the memory limit. It changes
        results only by rounding, and by which absences the early rounds of a large table sample.
    exact_rounds
        Take no shortcuts: cover every cell in a large table's early rounds, and check every step.

    Examples
    --------
    >>> strict = fd.Options(tolerance=1e-5, max_rounds=500)
    >>> fd.fit(survey, formula="~ x2 + (1 | group)", k=2, draws=0, options=strict).converged
    True
    """

    tolerance: float | None = _positive(
        None, float, "stop at this relative gain in a round (0.001; pooled prior: 0.0001)"
    )
    step_tolerance: float = _positive(1e-3, float, "an inner solve ends at a step this short")
    max_rounds: int = _positive(200, int, "most rounds of column and row updates")
    max_steps: int = _positive(50, int, "most Newton steps in one inner solve")
    clip: float = _positive(1e-3, float, "the start clips probabilities to [clip, 1 - clip]")
    min_prior_variance: float = _positive(0.5, float, "smallest data-driven prior variance")
    max_prior_variance: float = _positive(20.0, float, "largest data-driven prior variance")
    coefficient_bound: float = _positive(10.0, float, "box on coefficients and loadings")
    factor_bound: float | None = _positive(None, float, "box on factor scores (2 sqrt(log kn))")
    block_size: int | None = _positive(None, int, "species per task (chosen from the memory limit)")
    exact_rounds: bool = option(False, bool, "take no shortcuts in the rounds")

    def __post_init__(self) -> None:
        check_fields(self)
        check_between("clip", self.clip, 1e-7, 0.5)
        if self.min_prior_variance > self.max_prior_variance:
            raise FlairError("min_prior_variance must not exceed max_prior_variance.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a fit, apart from its input. k = 0 is cross-validation's baseline.

    A `prior` of None is chosen once the table has been read. A stored fit has the chosen one.
    """

    formula: str | None = None
    k: int | None = None
    k_max: int = 20
    link: LinkName = "logit"
    prior: PriorName | None = None
    find_groups: bool = True
    use_taxonomy: bool = True
    trait_formula: str | None = None
    calibration: CalibrationName = "entrywise"
    draws: int = 100
    seed: int = 0
    abundance: bool = False
    options: Options = Options()

    def __post_init__(self) -> None:
        if not isinstance(self.options, Options):
            raise FlairError("options must be a flair_dask.Options, such as Options(max_rounds=5).")
        if not all(isinstance(text, str | None) for text in (self.formula, self.trait_formula)):
            raise FlairError("A formula must be text, such as '~ ph + site'.")
        for name in ("abundance", "find_groups"):
            if not isinstance(value := getattr(self, name), bool):
                raise FlairError(f"{name} must be True or False, not {value!r}.")
        check_choice("link", self.link, LINKS)
        if self.prior is not None:
            check_choice("prior", self.prior, PRIORS)
        check_choice("calibration", self.calibration, CALIBRATIONS)
        for name, least in (("k", 0), ("k_max", 1), ("draws", 0), ("seed", 0)):
            if name != "k" or self.k is not None:
                object.__setattr__(self, name, check_whole(name, getattr(self, name), least))

    @property
    def may_add_groups(self) -> bool:
        """The published prior has no group terms."""
        return self.find_groups and self.prior != "independent"

    def flat(self) -> dict[str, Any]:
        values = asdict(self)
        options = values.pop("options")
        return values | options

    @classmethod
    def from_flat(cls, values: dict[str, Any]) -> "Settings":
        """An option that `values` lacks has its default."""

        def own(kind: Any) -> dict[str, Any]:
            return {each.name: values[each.name] for each in fields(kind) if each.name in values}

        return cls(**own(cls), options=Options(**own(Options)))

    def identity(self) -> dict[str, Any]:
        values = identifying(self, _ALWAYS_RECORDED_SETTINGS)
        values.pop("options", None)
        values.pop("abundance", None)  # it is added to a fit, which stays the same fit
        return values | identifying(self.options, _ALWAYS_RECORDED_OPTIONS)
