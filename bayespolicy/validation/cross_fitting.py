"""`cross_fit`: the value of a learned policy, from respondents whom it did not see."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayespolicy._errors import InputError, WarningRecord, quoted, require_prob, unknown, warn_all
from bayespolicy.data.amounts import Budget, Margin
from bayespolicy.data.conjoint import Conjoint, require_conjoint
from bayespolicy.data.products import WithNone
from bayespolicy.data.restrictions import Forbidden
from bayespolicy.data.space import Distribution
from bayespolicy.inference.fitting import fit
from bayespolicy.models.protocol import Model
from bayespolicy.policy.penalties import Penalty
from bayespolicy.quantities.arguments import refusing
from bayespolicy.questions.constraints import Constraints
from bayespolicy.questions.game import Game
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.market import Market, Opponent
from bayespolicy.questions.options import checked_penalty
from bayespolicy.questions.people import People, Population
from bayespolicy.validation.folds import aim_of, learn_in_folds
from bayespolicy.validation.held_out import GAIN, VALUE, Estimate, HeldOut
from bayespolicy.validation.sample import Sample

_FEW_TASKS = 100

IN_FITTING: Mapping[tuple[str, ...], str] = {
    ("method", "draws"): "Give it in `fitting`, as in fitting={'method': 'laplace', 'draws': 400}.",
}
NOT_IN_FOLDS: Mapping[tuple[str, ...], str] = {
    ("by", "assign"): "Call it for each group of a covariate, with `among`.",
    ("solver", "integration", "delta"): "Each fold is solved with the defaults. Leave that out.",
    **IN_FITTING,
}
"""The arguments of `optimize` and `fit` that `cross_fit` and `tune` refuse."""


@refusing(NOT_IN_FOLDS)
def cross_fit(
    data: Conjoint,
    model: Model | None = None,
    penalty: Penalty | None = None,
    *,
    game: Game | None = None,
    opponent: Opponent | None = None,
    allow: Mapping[str, Any] | None = None,
    among: Mapping[str, Any] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    with_none: WithNone = None,
    margin: Margin | None = None,
    budget: Budget | None = None,
    forbid: Forbidden = (),
    reference: Distribution | None = None,
    folds: int = 5,
    seed: int = 0,
    fitting: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Learn the policy on some respondents, and value it on the others.

    An optimised value flatters itself, since the optimiser also chases noise. This one does not, and it
    rests on the design's randomisation, not on the model being right.

    Parameters
    ----------
    data, model
        As in `fit`.
    penalty, opponent, allow, among, with_none, margin, budget, forbid, reference
        As in `optimize`. The market must be one that the study showed: a table of rivals must fill a usual
        task, and "none" cannot be taken away.
    population, respondents
        Held-out respondents are reweighted to the population's cells, so each cell must have some. They are
        always ``"new"`` to the fit that they test.
    game
        Learn both players' policies as `minimax` does, and value the general election between their
        nominees. The primaries are taken from the model.
    folds
        The number of groups into which respondents are split.
    seed
        It sets the split and seeds the fits.
    fitting
        Further arguments of `fit`, such as ``{"method": "laplace"}``.
    prob
        The probability of the intervals.
    progress
        Show a progress bar.

    Returns
    -------
    DataFrame
        Rows ``doubly_robust`` (the one to report), ``ips``, ``snips`` and ``model`` (the models' own claim,
        which is not held out). Columns ``estimate``, ``se``, ``low`` and ``high`` for the value; ``gain``,
        ``gain_se``, ``gain_low`` and ``gain_high`` for its excess over the reference's; and ``ess``,
        the effective number of tasks behind the weights.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> table = bp.cross_fit(bp.datasets.candidates(), folds=3)
    >>> bool(table.loc["doubly_robust", "gain_low"] > 0)
    True
    """
    require_conjoint(data)
    people = People(among, population=population, respondents=respondents)
    market = Market.of(data.design, opponent, with_none, margin)
    goal = Goal(people, market, Constraints(allow, forbid, reference, budget))
    penalty = checked_penalty(penalty, data, goal.scale(data.design))
    prob = require_prob(prob)
    aim = aim_of(game, goal)
    found = learn_in_folds(data, model, [penalty], aim, folds, seed, fit_options(fitting, "model"), progress)
    value, gain = (HeldOut(found.sample, found.learned[0], contrast) for contrast in (VALUE, GAIN))
    columns: dict[str, np.ndarray] = {}
    for name, each, se in zip(("", "gain"), (value, gain), found.model_se, strict=True):
        estimates = [each.doubly_robust(), each.ips(), each.snips(), Estimate(each.model(), se)]
        columns |= interval_columns(name, estimates, found.sample, prob)
    effective = value.effective_tasks()
    warnings = (*found.warnings, *few_tasks(effective, penalty))
    table = pd.DataFrame(columns, pd.Index(["doubly_robust", "ips", "snips", "model"], name="estimator"))
    table["ess"] = [effective] * 3 + [np.nan]
    if any(warning.code == "dependent_profiles" for warning in warnings):
        table.loc[["ips", "snips"]] = np.nan
    table.attrs = {"penalty": repr(penalty), "folds": folds, "seed": seed, "warnings": warnings}
    warn_all(warnings)
    return table


def interval_columns(
    name: str, estimates: list[Estimate], sample: Sample, prob: float
) -> dict[str, np.ndarray]:
    """Estimates, standard errors and Student's intervals, under names that start with `name`."""
    value, se = np.transpose(estimates)
    reach = se * stdtrit(len(np.unique(sample.respondent[sample.weights > 0])) - 1, (1 + prob) / 2)
    prefix = f"{name}_" if name else ""
    return {
        name or "estimate": value,
        f"{prefix}se": se,
        f"{prefix}low": value - reach,
        f"{prefix}high": value + reach,
    }


def few_tasks(effective: float, penalty: Penalty) -> list[WarningRecord]:
    """The warning for a small effective sample size, if it is due."""
    text = (
        f"At {penalty} the weights' effective sample size is only {effective:.3g} tasks: the study "
        "seldom showed the contests that the policy would bring about, so the held-out value is unreliable. "
        "Raise the strength, or keep `allow` and the opponent closer to the design."
    )
    return [WarningRecord("few_effective_tasks", text)] if effective < _FEW_TASKS else []


def fit_options(fitting: Mapping[str, Any] | None, *taken: str) -> dict[str, Any]:
    """Check a user's arguments for `fit`, of which the caller sets the usual ones and those `taken`."""
    if not isinstance(fitting, Mapping | None):
        raise InputError(
            f"`fitting` must hold arguments of `fit`, as in {{'draws': 400}}, not {quoted(fitting)}."
        )
    valid = [name for name in signature(fit).parameters if name not in ("data", "seed", "progress", *taken)]
    for name in (fitting or {}).keys() - set(valid):
        raise unknown("argument in `fitting`", name, valid)
    return dict(fitting or {})
