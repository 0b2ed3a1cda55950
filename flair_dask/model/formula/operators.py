"""How terms combine: formulaic's operators, with R's %in% and a limit on what they multiply."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from operator import mul
from typing import Any, TypeAlias

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from flair_dask.errors import FlairError

MOST_TERMS = 2000
_MOST_PAIRS = 50 * MOST_TERMS

Terms: TypeAlias = OrderedSet[Term]


def parser(as_in_r: bool) -> DefaultFormulaParser:
    return DefaultFormulaParser(_AsInR() if as_in_r else _Limited())


class _Limited(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        return [*map(self._adapted, super().operators)]

    def _adapted(self, usual: Operator) -> Operator:
        if usual.symbol in ("^", "**"):
            return _like(usual, partial(_power, usual), usual.precedence)
        if usual.symbol in ("*", ":", "/", "in"):
            return _like(usual, partial(_limited, usual.to_terms), usual.precedence)
        return usual


class _AsInR(_Limited):
    def _adapted(self, usual: Operator) -> Operator:
        if usual.symbol == "in":  # it binds between * and :
            return _like(usual, _within, usual.precedence + 50)
        return super()._adapted(usual)


def _like(usual: Operator, to_terms: Callable[..., Any], precedence: float) -> Operator:
    return Operator(
        usual.symbol,
        arity=2,
        precedence=precedence,
        associativity=usual.associativity,
        to_terms=lambda left, right: to_terms(left, right),
    )


def _within(nested: Terms, parents: Terms) -> Terms:
    """formulaic would add the parents themselves."""
    return _interactions(OrderedSet([reduce(mul, parents)]) if parents else parents, nested)


def _interactions(left: Terms, right: Terms) -> Terms:
    return OrderedSet(first * second for first, second in product(left, right))


def _limited(combine: Callable[[Terms, Terms], Terms], left: Terms, right: Terms) -> Terms:
    if len(left) * len(right) > _MOST_PAIRS or len(terms := combine(left, right)) > MOST_TERMS:
        raise FlairError(
            f"The formula's interactions make more than {MOST_TERMS:,} terms, and so too many "
            "columns. Cross fewer covariates, or lower the power."
        )
    return terms


def _power(usual: Operator, terms: Terms, exponent: Terms) -> Terms:
    """One factor at a time. formulaic would list all 3¹² products of (a + b + c)^12."""
    text = " + ".join(map(str, exponent))
    if not text.isdecimal() or not int(text):
        raise ValueError(f"The right side of {usual.symbol} must be a positive integer.")
    result = terms
    for _ in range(min(int(text), len(terms)) - 1):
        result = _limited(_interactions, result, terms)
    return result
