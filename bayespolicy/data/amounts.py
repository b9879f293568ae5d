"""Amounts that add up over a profile's levels: what it earns, and what it costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayespolicy._errors import InputError, listing, quoted
from bayespolicy._records import Record
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import NOT_SHOWN

AmountTable = Mapping[str, Any]
"""``{factor: {label: number}}``, or ``{numeric factor: number per unit}``."""

_ROUNDING = 1e-12  # of the amounts' size: so that 0.1 + 0.2 meets a budget of 0.3


@dataclass(frozen=True)
class Amounts(Record):
    """A number for each level, whose sum over a profile's levels is that profile's amount."""

    amounts: AmountTable

    def __post_init__(self) -> None:
        if not isinstance(self.amounts, Mapping):
            raise InputError(
                f"The amounts of a {self._argument} must be {{factor: {{label: number}}}} or "
                f"{{numeric factor: number per unit}}, not {quoted(self.amounts)}."
            )
        checked: dict[str, Any] = {}
        for factor, given in self.amounts.items():
            name = f"amounts[{factor!r}]"
            if hasattr(given, "items"):
                checked[str(factor)] = {str(k): _number(f"{name}[{k!r}]", x) for k, x in given.items()}
            else:
                checked[str(factor)] = _number(name, given)
        object.__setattr__(self, "amounts", checked)

    @property
    def _argument(self) -> str:
        return type(self).__name__.lower()

    @property
    def _constant(self) -> float:
        """What every profile's amount starts from."""
        return 0.0


@dataclass(frozen=True)
class Margin(Amounts):
    """What a profile earns each time that it is chosen: its price less its costs, say.

    Parameters
    ----------
    amounts
        ``{factor: {label: number}}``, or ``{numeric factor: number per unit}``. A profile's margin is the
        sum over its levels, and a factor or level that is left out counts 0, as does a factor that does not
        apply to its label. Only ``"(not shown)"`` needs an amount, if it is used. Costs are negative.
    base
        A number that is added to every profile's margin.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.Margin({"price": 1, "zoom": {"Yes": -20}}, base=-60)
    Margin(amounts={'price': 1.0, 'zoom': {'Yes': -20.0}}, base=-60.0)
    """

    base: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "base", _number("base", self.base))

    @property
    def _constant(self) -> float:
        return self.base


@dataclass(frozen=True)
class Budget(Amounts):
    """A limit on what profiles cost: on average for a policy, and for each one in `best_profiles`.

    Parameters
    ----------
    amounts
        ``{factor: {label: number}}``, or ``{numeric factor: number per unit}``. A profile's cost is the sum
        over its levels, and a factor or level that is left out counts 0.
    at_most
        The limit.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.Budget({"zoom": {"Yes": 20}, "video": {"Yes": 15}}, at_most=25).at_most
    25.0
    """

    at_most: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "at_most", _number("at_most", self.at_most))


def level_amounts(given: Amounts, design: Design) -> np.ndarray:
    """``[level]``, in the order of `Design.labels`, without the constant."""
    amounts = np.zeros(len(design.labels))
    try:
        for factor, amount in given.amounts.items():
            f = design.factor_index(factor)
            own = amounts[design.offsets[f] : design.offsets[f + 1]]
            if isinstance(amount, Mapping):
                levels = [space_of(design).level_index(factor, label) for label in amount]
                if twice := [x for x, i in zip(amount, levels, strict=True) if levels.count(i) > 1]:
                    raise InputError(f"{listing(twice)} name one level of {factor!r} twice. Keep one.")
                own[levels] = list(amount.values())
            elif factor in design.numeric:
                own[: len(design.numeric[factor])] = amount * np.array(design.numeric[factor])
            else:
                raise InputError(
                    f"{factor!r} is not numeric, so it has no amount per unit. Give {{label: number}} "
                    f"for it, or read the study with numeric=[{factor!r}]."
                )
    except InputError as error:
        raise InputError(f"In `{given._argument}`: {error}") from None
    return amounts


def unknown_levels(given: Amounts, design: Design) -> np.ndarray:
    """``[level]``: where a factor that has amounts is not shown, and none is stated for that."""
    stated = {
        (factor, design.levels[factor][space_of(design).level_index(factor, label)])
        for factor, amount in given.amounts.items()
        for label in (amount if isinstance(amount, Mapping) else ())
    }
    return np.array(
        [x == NOT_SHOWN and f in given.amounts and (f, x) not in stated for f, x in design.labels]
    )


def require_known(given: Amounts, design: Design, used: np.ndarray) -> None:
    """Refuse amounts that do not suit a design, or lack one of the ``[level]`` that are `used`."""
    level_amounts(given, design)
    for level in np.flatnonzero(unknown_levels(given, design) * used):
        factor = design.labels[level][0]
        raise InputError(
            f"`{given._argument}` has no amount for {factor!r} where it is {NOT_SHOWN!r}. Keep to the levels "
            f"that are shown, or give {factor!r} an amount for each level, that one included."
        )


def cell_amounts(given: Amounts, design: Design, cells: np.ndarray) -> np.ndarray:
    """``[cell]``, for a policy near `cells`. A profile's is their sum: the first block holds the constant."""
    require_known(given, design, cells @ space_of(design).cell_levels)
    return (
        space_of(design).cell_levels @ level_amounts(given, design)
        + given._constant * space_of(design).cell_blocks[:, 0]
    )


def profile_amounts(given: Amounts, design: Design, levels: np.ndarray) -> np.ndarray:
    """``[...]``: the amounts of profiles given as ``[..., factor]`` level indices."""
    amounts = level_amounts(given, design)[levels + np.array(design.offsets[:-1])]
    return np.sum(amounts * space_of(design).applying(levels), axis=-1) + given._constant


def root_mean_square(margin: Margin, design: Design, cells: np.ndarray) -> float:
    """Over the profiles of a policy. Its blocks are independent, so their variances add."""
    amounts = cell_amounts(margin, design, cells)
    blocks = space_of(design).cell_blocks
    means = (cells * amounts) @ blocks
    return math.sqrt(means.sum() ** 2 + cells @ (amounts - blocks @ means) ** 2)


def meets_budget(budget: Budget, design: Design, levels: np.ndarray) -> np.ndarray:
    """``[...]``: whether each of some ``[..., factor]`` profiles keeps to it."""
    return profile_amounts(budget, design, levels) <= budget.at_most + _rounding(budget, design)


def least_cost(budget: Budget, design: Design, reference: np.ndarray) -> float:
    """The cost of the cheapest profile that a reference allows. Refuses a limit below that."""
    amounts = np.where(reference > 0, cell_amounts(budget, design, reference), np.inf)
    least = float(sum(amounts[block.span].min() for block in space_of(design).blocks))
    if least > budget.at_most + _rounding(budget, design):
        raise InputError(
            f"Nothing meets the budget: the cheapest profile that is allowed costs {least:.10g}, and "
            f"`at_most` is {budget.at_most:.10g}. Raise it, or allow cheaper levels."
        )
    return least


def _rounding(budget: Budget, design: Design) -> float:
    """An excess over the limit that only rounding has made."""
    return _ROUNDING * float(np.abs(level_amounts(budget, design)).sum())


def require_amounts(margin: object, budget: object = None) -> None:
    """Refuse a `margin` or a `budget` that is neither None nor of its class."""
    if not isinstance(margin, Margin | None):
        raise InputError(f"`margin` must be bp.Margin(amounts, base), not {quoted(margin)}.")
    if not isinstance(budget, Budget | None):
        raise InputError(f"`budget` must be bp.Budget(amounts, at_most), not {quoted(budget)}.")


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"`{name}` must be a finite number, not {quoted(value)}.")
    return float(value)
