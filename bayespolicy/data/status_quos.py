"""What a study's reader recorded of its status quo, and the refusals that follow."""

from collections.abc import Iterable
from contextlib import suppress

from bayespolicy._errors import InputError, listing
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.labels import meaning
from bayespolicy.data.log import FILLED_IN, NONE_LEVELS
from bayespolicy.data.products import exact_values


def filled_in(data: Conjoint, names: Iterable[str]) -> list[str]:
    """Those among some covariates that hold a stand-in for the respondents who have no such level."""
    return [name for name in names if f"{FILLED_IN}{name}" in data.counts]


def require_given(data: Conjoint, names: Iterable[str]) -> None:
    """Refuse to make groups by such a covariate."""
    if filled := filled_in(data, names):
        raise InputError(
            f"Some respondents have no {listing(filled)}, so it cannot make groups. Copy it into a covariate "
            "of another name, with a category of their own for them."
        )


def require_same_status_quo(one: Conjoint, other: Conjoint, remedy: str) -> None:
    """Refuse studies whose fixed status quos differ, since their levels are part of one constant."""
    ours, theirs = _fixed_levels(one), _fixed_levels(other)
    for factor in (factor for factor in ours if factor in theirs):
        if _meaning(one, factor, ours[factor]) != _meaning(other, factor, theirs[factor]):
            raise InputError(
                f'The "none" option has {factor} = {ours[factor]} in one study and {theirs[factor]} in '
                f"another, but a model has one utility for it. {remedy} If the two are one option, fill its "
                "rows alike or leave them empty."
            )


def _fixed_levels(data: Conjoint) -> dict[str, str]:
    starts = {factor: f"{NONE_LEVELS}{factor} = " for factor in data.design.factors}
    return {f: key.removeprefix(x) for f, x in starts.items() for key in data.counts if key.startswith(x)}


def _meaning(data: Conjoint, factor: str, label: str) -> str | float:
    if factor in data.design.numeric:
        with suppress(InputError):
            return float(exact_values(data.design, factor, [label])[0])
    return meaning(label)
