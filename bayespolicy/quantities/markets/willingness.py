"""What each level is worth in money."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord, listing, quoted, require_prob
from bayespolicy.data.blocks import ByLabel
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import exact_values
from bayespolicy.effects.marginal import baseline_levels, on_common_support, row_index
from bayespolicy.inference.fit import Fit
from bayespolicy.inference.fitted import Fitted
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.groups import for_people
from bayespolicy.quantities.markets.duels import Comparison, Part, Willingness
from bayespolicy.quantities.markets.shares import level_shares, require_numeric
from bayespolicy.questions.people import People, Population
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import estimate
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.population import Respondents

PER_UNIT = "per unit"
Row = tuple[str, str]  # a factor and a level
# Why a row has no comparison.
_BASELINE, _UNSHOWN, _UNDEFINED = "baseline", "no allowed profile has it", "it cannot meet its baseline"


@refusing(
    {
        ("opponent", "with_none"): (
            "It sets two profiles against each other alone. For a market, use `price_curve`."
        ),
    }
)
def willingness_to_pay(
    fit: Fit,
    price: str,
    *,
    baseline: Mapping[str, Any] | None = None,
    allow: Mapping[str, Any] | None = None,
    among: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """The rise in price that each level makes up for, with both intervals.

    A profile with the level meets the same profile with the baseline level, without "none". The second is at
    the design's mean price. Willingness to pay is how much more the first can cost when the two draw equal
    shares (or equal mean ratings), averaged over the respondents and over the design's other factors. For an
    additive logit that is minus the level's coefficient over the price's.

    In a labelled study each label has its own mean price and other levels. Two labels meet with the first's
    price and levels, as far as the second can have them.

    Parameters
    ----------
    fit
        The fitted outcome model. A program of your own must read ``tasks.numeric[price]``.
    price
        The numeric factor in whose units the answer is given.
    baseline
        ``{factor: label}``. The default is each factor's first level. Another numeric factor's amount is a
        slope, at its mean under the design or at the value given here.
    allow
        ``{factor: [labels]}``: average the other factors over these levels only. With ``{"mode": "Bus"}``
        the amounts are those of a bus. A level that this leaves out is NaN.
    among, by, population, respondents
        Whose it is, as in `optimize`. With `by`, ``group`` comes first in the index.
    prob
        The probability of the intervals.
    progress
        Say what a long step is doing.

    Returns
    -------
    DataFrame
        The columns of `Result.summary`, indexed by ``(factor, level)``. A baseline is 0, and another numeric
        factor has the one level ``"per unit"``. Where the price's effect may be 0, an interval runs from
        minus to plus infinity, with a warning.

    Examples
    --------
    >>> import numpyro
    >>> import bayespolicy as bp
    >>> design = bp.Design({"brand": ["A", "B"], "price": ["$1", "$2", "$3"]}, numeric=["price"])
    >>> def model(tasks, outcome=None):
    ...     slope = numpyro.sample("slope", numpyro.distributions.Normal(0, 1))
    ...     bp.models.observe(tasks, tasks.levels[..., 0] + slope * tasks.numeric["price"], outcome)
    >>> fit = bp.fit(bp.simulate(design, model, {"slope": -1}, respondents=1000), draws=200)
    >>> table = bp.willingness_to_pay(fit, "price")
    >>> round(table.loc[("brand", "B"), "estimate"])
    1
    """
    require_prob(prob)

    def table(fitted: Fitted, people: People) -> EstimateTable:
        rows = _rows(fitted.data.design, price, baseline, allow)
        return _table(Respondents(fitted, [people.electorate(fitted)]), price, rows, prob, progress)

    return for_people(fit, People(among, by, None, population, respondents), table)


def _table(
    respondents: Respondents, price: str, rows: Mapping[Row, Comparison | str], prob: float, progress: bool
) -> EstimateTable:
    comparisons = {row: each for row, each in rows.items() if isinstance(each, Comparison)}
    if not comparisons:
        raise InputError(
            f"The study has no level that can be compared with another, apart from those of {price!r}."
        )
    quantity = Willingness(respondents, price, list(comparisons.values()))
    answer = estimate(quantity, "Finding the prices that equalise shares", progress)
    amount, _gap, slope, effect = quantity.parts(answer.estimates)
    ignored = quantity.shortcuts.ignored
    table = summary_of(amount, row_index(comparisons), prob)
    warnings = [*answer.warnings, *_mark_doubtful(table, amount, effect, ignored, price, prob)]
    table = table.reindex(row_index(rows))
    table.loc[[each is _BASELINE for each in rows.values()], ["estimate", "posterior_mean"]] = 0.0
    computed = np.array([row in comparisons for row in rows])
    found = amount.scaled(np.where(ignored, np.nan, 1)).among(table["estimate"].to_numpy(), computed)
    if undefined := [row for row, each in rows.items() if each is _UNDEFINED]:
        text = (
            f"Willingness to pay for {_listed(undefined)} is NaN: no profile of the design allows both the "
            "level and its baseline. Choose another baseline."
        )
        warnings.append(WarningRecord("effect_not_defined", text))
    if tied := _tied_to(respondents.fit.data.design, price):
        text = (
            f"The design allows some levels of {listing(tied)} only at some values of {price!r}, but "
            "willingness to pay sets every level at the mean price. It may rest on the model alone there, "
            "so check it with `shares` at prices that were shown."
        )
        warnings.append(WarningRecord("price_is_restricted", text))
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.where(np.isnan(amount.se), 0, answer.check.errors * quantity.units / np.abs(slope.value))
    facts = {"price": price, "integration_error": float(np.nan_to_num(errors).max())}
    notes = []
    if (effect.value > 0).all():
        notes.append(f"A higher {price!r} is preferred, so a level that people like has a negative amount.")
    if unshown := [row for row, each in rows.items() if each is _UNSHOWN]:
        notes.append(
            f"{_listed(unshown)}: NaN, as none of the profiles that are allowed has it and a {price!r}."
        )
    if notes:
        facts["note"] = " ".join(notes)
    return reported(table, found, "willingness_to_pay", prob, warnings, **facts)


def _rows(
    design: Design, price: str, baseline: Mapping[str, Any] | None, allow: Mapping[str, Any] | None
) -> dict[Row, Comparison | str]:
    """What each row of the table compares, or else why it has nothing to."""
    require_numeric(design, price)
    if not isinstance(baseline, Mapping | None):
        raise InputError(f"`baseline` must be {{factor: label}}, not {quoted(baseline)}.")
    given = dict(baseline or {})
    if price in given:
        raise InputError(
            f"A rise in {price!r} starts from its mean under the design. Leave it out of `baseline`."
        )
    starts = {f: exact_values(design, f, [given.pop(f)])[0] for f in design.numeric if f in given}
    bases = baseline_levels(design, given)
    _with_price(design, price, allow)  # refuses an `allow` that leaves nothing
    rows: dict[Row, Comparison | str] = {}
    for f, factor in enumerate(design.factors):
        if factor == price:
            continue
        others = {name: levels for name, levels in (allow or {}).items() if name != factor}
        allowed = _with_price(design, price, allow if factor in design.numeric else others)
        occurs = level_shares(design, factor, allowed.pooled) > 0
        base = bases[f] if factor in given else int(occurs.argmax())
        labels = design.levels[factor]
        if factor in design.numeric:
            found = {PER_UNIT: _slope(design, price, factor, allowed, starts.get(factor))}
            occurs = np.array([occurs.any()])
        else:
            compare = _between_labels if f == space_of(design).label else _between_levels
            found = {x: compare(design, price, f, level, base, allowed) for level, x in enumerate(labels)}
        for (label, parts), shown in zip(found.items(), occurs, strict=True):
            reason = _UNSHOWN if not shown and (allow or design.labelled_by) else _UNDEFINED
            rows[factor, label] = Comparison(factor, parts, base) if parts else reason
        if factor not in design.numeric and occurs.any():
            rows[factor, labels[base]] = _BASELINE
    return rows


def _with_price(design: Design, price: str, allow: Mapping[str, Any] | None) -> ByLabel:
    """The design within `allow`, without the labels that have no price."""
    shares, cells = space_of(design).restricted(allow)
    shares = shares * [level_shares(design, price, own)[: len(design.numeric[price])].any() for own in cells]
    if not shares.any():
        raise InputError(f"No profile that `allow` leaves has a value of {price!r}. Allow some that do.")
    return ByLabel(shares, cells)


def _slope(design: Design, price: str, factor: str, allowed: ByLabel, start: float | None) -> list[Part]:
    applies = space_of(design).applies[:, design.factor_index(factor)]
    return [
        Part(
            share,
            _without(design, cells, [price, factor])[None],
            _mean(design, price, cells),
            _mean(design, factor, cells) if start is None else start,
        )
        for share, cells in zip(allowed.shares * applies, allowed.cells, strict=True)
        if share
    ]


def _between_levels(
    design: Design, price: str, f: int, level: int, base: int, allowed: ByLabel
) -> list[Part]:
    """Over the labels and the rests that allow both levels."""
    span = space_of(design).block_of(f).span
    units = np.eye(design.sizes[f])
    parts = []
    for label, (share, cells) in enumerate(zip(*allowed, strict=True)):
        contrast = on_common_support(design, f, units[level] - units[base], cells, label)
        if share and (contrast > 0).any():  # its positive part is the block's distribution, given the level
            own = _without(design, cells, [price])
            own[span] = contrast[span].clip(0)
            parts.append(Part(share, own[None], _mean(design, price, cells)))
    return parts


def _between_labels(
    design: Design, price: str, f: int, label: int, base: int, allowed: ByLabel
) -> list[Part]:
    """The baseline takes the label's levels where it can, and elsewhere has its own."""
    space = space_of(design)
    if not allowed.shares[[label, base]].all():
        return []
    cells = np.stack([_without(design, allowed.cells[each], [price]) for each in (label, base)])
    apart: list[int] = []
    for block in space.blocks:
        common = cells[0, block.span] * space.allowed[base, block.span]
        if common.any():
            cells[:, block.span] = common / common.sum(), np.arange(len(common)) == common.argmax()
        else:
            apart += block.factors
    return [Part(1.0, cells, _mean(design, price, allowed.cells[label]), apart=tuple(apart))]


def _mean(design: Design, factor: str, cells: np.ndarray) -> float:
    """That of a numeric factor."""
    values = design.numeric[factor]
    shares = level_shares(design, factor, cells)[: len(values)]
    return float(shares @ values / (shares.sum() or 1))


def _tied_to(design: Design, price: str) -> list[str]:
    """The factors that some prices never meet at every level."""
    block = next(block for block in space_of(design).blocks if design.factor_index(price) in block.factors)
    levels = dict(zip((design.factors[f] for f in block.factors), block.cells.T, strict=True))
    prices = levels.pop(price)
    met = {factor: len(set(zip(prices, own, strict=True))) for factor, own in levels.items()}
    return [f for f, count in met.items() if count < len(design.levels[price]) * len(design.levels[f])]


def _without(design: Design, cells: np.ndarray, factors: list[str]) -> np.ndarray:
    """A copy of some cells, with one level for any untied ones of some factors that will be replaced."""
    cells = cells.copy()
    for block in space_of(design).blocks:
        if all(design.factors[f] in factors for f in block.factors):
            cells[block.span] = np.arange(len(block.cells)) == 0
    return cells


def _mark_doubtful(
    table: pd.DataFrame,
    amount: Estimates,
    price_effect: Estimates,
    ignored: np.ndarray,
    price: str,
    prob: float,
) -> list[WarningRecord]:
    """Make intervals unbounded, or entries NaN, where they must be, and say why."""
    effect = summary_of(price_effect, table.index, prob)
    failed = np.isnan(price_effect.draws).mean(axis=0)
    rootless = np.isnan(amount.draws).mean(axis=0) - failed
    unbounded = {kind: effect[f"{kind}_low"] * effect[f"{kind}_high"] <= 0 for kind in ("delta", "posterior")}
    unbounded["posterior"] |= rootless > (1 - prob) / 2
    no_root = table["estimate"].isna()
    jumps = table["delta_se"].isna() & ~no_root & np.isfinite(price_effect.se)
    for kind, rows in unbounded.items():
        table.loc[rows, [f"{kind}_low", f"{kind}_high"]] = [-np.inf, np.inf]
    table.loc[unbounded["posterior"], ["posterior_mean", "posterior_sd"]] = np.nan
    table.loc[ignored] = np.nan
    either = unbounded["delta"] | unbounded["posterior"]
    doubts = {
        "unbounded_interval": (
            either,
            f"has an unbounded interval: the effect of {price!r} may be 0, or too small for any rise to "
            "make up for the level. Use `shares` at given prices.",
        ),
        "no_equal_shares": (no_root, f"is NaN: at the estimate, no value of {price!r} gives equal shares."),
        "draws_without_root": (
            (rootless > 0) & ~either,
            f"leaves out up to {rootless.max():.1%} of the draws, in which no price gives equal shares.",
        ),
        "jump_in_price": (
            jumps,
            f"has no Delta interval: the shares jump past each other as {price!r} rises, as when a program "
            "also reads its levels.",
        ),
    }
    records = [
        WarningRecord(code, f"Willingness to pay for {_listed(table.index[rows & ~ignored])} {text}")
        for code, (rows, text) in doubts.items()
        if (rows & ~ignored).any()
    ]
    if ignored.any():
        text = (
            f"Willingness to pay for {_listed(table.index[ignored])} is NaN: the program does not read "
            "the factor's exact value. Read it from `tasks.numeric`."
        )
        records.append(WarningRecord("value_not_read", text))
    return records


def _listed(rows: Any) -> str:
    return listing((": ".join(row) for row in rows), 4)
