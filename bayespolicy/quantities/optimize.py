"""The best policy against a fixed opponent, and the value of a given one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord, require_prob, warn_all
from bayespolicy._progress import stage
from bayespolicy.data.amounts import Budget, Margin
from bayespolicy.data.design import space_of
from bayespolicy.data.restrictions import Forbidden, joint_factors, regrouped
from bayespolicy.data.space import Distribution
from bayespolicy.inference.fit import Fit, require_fit
from bayespolicy.inference.intervals import interval_table
from bayespolicy.policy.penalties import Penalty
from bayespolicy.policy.solvers.settings import AscentDescent, Solver
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.policies.assembly import assemble
from bayespolicy.quantities.policies.certificates import certify_policy
from bayespolicy.quantities.policies.diagnostics import DISAGREEMENTS, Answer
from bayespolicy.quantities.policies.result import Result
from bayespolicy.questions.goal import Goal, Opponent
from bayespolicy.questions.options import Options, checked_options
from bayespolicy.questions.people import group_electorates
from bayespolicy.questions.question import Question, against_opponent
from bayespolicy.results.study import study_summary
from bayespolicy.uncertainty.engine import computing, facts_of, solve_groups, solve_question, value_policy

_ASSIGNED_BY_CHANCE = WarningRecord(
    "assigned_by_chance",
    "The model uses no covariate to predict a person's class, so people are assigned by chance and every "
    "group gets the same policy. Refit with covariates, as in Mixture(covariates=[...]).",
)


@refusing(
    {
        ("game",): "Use `minimax(fit, game)`.",
        ("strength", "radius"): "Give it to the penalty, as in KL(0.05) or KL(radius=0.5).",
        ("prob",): "Give it to the result's `summary`.",
    }
)
def optimize(
    fit: Fit,
    penalty: Penalty | None = None,
    *,
    opponent: Opponent | None = None,
    with_none: bool | None = None,
    margin: Margin | None = None,
    budget: Budget | None = None,
    allow: Mapping[str, Any] | None = None,
    forbid: Forbidden = (),
    reference: Distribution | None = None,
    among: Mapping[str, Any] | None = None,
    by: str | None = None,
    assign: str | None = None,
    delta: str = "implicit",
    solver: Solver | AscentDescent | None = None,
    integration: str = "auto",
    progress: bool = True,
) -> Result:
    """Find the mix of profiles that does best against a fixed opponent.

    The policy maximises its value less the penalty. It is found at the estimate, with Delta-method
    intervals, and again for every posterior draw.

    Parameters
    ----------
    fit
        The fitted outcome model.
    penalty
        `KL` or `L2`. The default is ``KL(0.1 × sd of the outcome)``: 0.05 for paired choices, tied or not.
        With a `margin`, that strength is multiplied by the root mean square margin under the reference.
    opponent
        ``{factor: {label: probability}}``, where a factor that is left out follows the design. Or a
        DataFrame of rival products, with a row for each and a column for each factor, as in `shares`.
    with_none
        Whether "none" competes too. By default it does if the study offered it.
    margin
        A `Margin`. The value is then the expected profit: the mean of margin × share.
    budget
        A `Budget`, which bounds the policy's mean cost. ``result.diagnostics`` then has ``spending``,
        ``budget_binds`` and ``budget_multiplier``, which is what one more unit would add to the objective.
    allow
        ``{factor: [labels]}``: the only levels that the policy may use. It does not bind the opponent.
    forbid
        Combinations that the policy may not use, each ``{factor: [labels], other: [labels]}``. Their factors
        are then drawn together. It does not bind the opponent either.
    reference
        ``{factor: {label: probability}}``: the penalty's centre, in place of the design. A factor that is
        left out follows the design. Each level that the policy may use needs a probability above 0.
    among
        ``{covariate: label or labels}``: optimise for these respondents.
    by
        A covariate, or a discrete site such as a mixture's ``"cluster"``: one policy for each group
        that has respondents in `among`. ``summary("overall")`` then says what that targeting brings.
    assign
        With ``by="cluster"``, each policy is for a cluster's true members, whom nobody can pick out. With
        ``"covariates"`` it is for the people who get it when they are assigned at random, with the
        probabilities of ``fit.membership("covariates")``.
    delta
        ``"implicit"`` differentiates the optimality conditions, and ``"unrolled"`` the solver's steps.
    solver
        `Solver` (the default) or `AscentDescent`.
    integration
        ``"auto"`` picks the expectation rule, checks it, and moves to a finer one if need be.
        ``"exact"``, ``"moments"`` or ``"nodes"`` keeps to one, which is still checked.
    progress
        Show a progress bar on long steps.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), draws=200)
    >>> result = bp.optimize(fit, bp.KL(0.05), allow={"party": ["Blue"]})
    >>> float(result.summary().loc[("party", "Blue"), "estimate"])
    1.0
    """
    require_fit(fit)
    goal = Goal(opponent, allow, among, with_none, margin, budget, forbid, reference)
    scale = goal.scale(fit.data.design)
    options = checked_options(fit.data, penalty, solver, delta, integration, progress, scale)
    with stage("Examining the model", progress):
        question, warnings = goal.question(fit)
    settings = {"analysis": "optimize", **goal.saved(fit.data), "by": by}
    if by is None and assign is not None:
        raise InputError("`assign` says who gets which group's policy. Give `by` too, or leave it out.")
    with computing(fit), stage("Checking the answer", progress):
        if by is None:
            solved = solve_question(fit, question, options, "Optimising")
            certify_policy(solved)
            return finished(fit, question, warnings, {"": solved.answer}, options, settings)
        groups = group_electorates(fit, among, by, assign)
        answers, targeting = solve_groups(fit, question, groups, options, certify_policy)
        if assign is not None:
            settings["assign"] = assign
            if not fit._program.class_covariates:
                targeting.warnings.append(_ASSIGNED_BY_CHANCE)
        return finished(fit, question, warnings, answers, options, settings, targeting=targeting)


@refusing(
    {
        ("penalty", "reference", "allow", "forbid", "budget"): (
            "It values the policy as given, and chooses nothing. Leave that out, or give it to `optimize`."
        ),
        ("by",): "Call it for each group, with `among`.",
        ("game",): (
            "It values one policy against a fixed opponent. Give the other player's as `opponent`, or use "
            "`minimax`."
        ),
    }
)
def evaluate(
    fit: Fit,
    policy: Distribution,
    *,
    opponent: Opponent | None = None,
    with_none: bool | None = None,
    margin: Margin | None = None,
    among: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """The value of a given policy or partial profile, with both intervals.

    Parameters
    ----------
    fit
        The fitted outcome model.
    policy
        ``{factor: {label: probability}}``, or ``{factor: label}`` for a level that is certain. A factor
        that is left out follows the design. Factors that are drawn together have one joint table, as in
        `Result.policy`.
    opponent, with_none, margin, among
        As in `optimize`. The opponent may be a partial profile too.
    prob
        The probability of the intervals.
    progress
        Show a progress bar on long steps.

    Returns
    -------
    DataFrame
        One row, ``"value"``, in the columns of `Result.summary`.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), draws=200)
    >>> bp.evaluate(fit, {}).loc["value", "estimate"].round(3).item()
    0.5
    """
    require_fit(fit)
    require_prob(prob)
    design = regrouped(fit.data.design, joint_factors(policy, opponent))
    cells = space_of(design).distribution(policy, what="policy")
    with stage("Examining the model", progress):
        question = against_opponent(
            fit, cells, opponent, among, with_none=with_none, margin=margin, design=design
        )
    found = value_policy(fit, question, cells, "Evaluating", progress)
    warn_all([*question.warnings, *found.warnings])
    table = interval_table(
        pd.Index(["value"], name="quantity"),
        np.atleast_1d(found.estimate.value),
        np.atleast_1d(found.se.value),
        found.draws.value[:, None],
        prob,
        question.is_probability,
    )
    table.attrs = {**found.diagnostics, "covariance": fit.covariance}
    return table


def finished(
    fit: Fit,
    question: Question,
    warnings: Sequence[WarningRecord],
    answers: Mapping[str, Answer],
    options: Options,
    settings: Mapping[str, Any],
    **parts: Any,
) -> Result:
    """Label the answers, and raise their warnings after those about the question."""
    shared = {
        "penalty": options.penalty._saved(),
        "delta": options.delta,
        "solver": options.solver._saved(),
        "integration": options.integration,
    }
    facts = facts_of(fit)._replace(warnings=(*fit.warnings, *warnings))
    tree = assemble(facts, study_summary(fit.data), question, answers, {**settings, **shared}, **parts)
    result = Result(tree, _fit=fit)
    # A missing value misleads nobody, and the two intervals, which stand side by side in every table,
    # routinely differ in a small study. The result records and prints these without raising them.
    quiet = {"debiased_unavailable", *DISAGREEMENTS}
    warn_all(warning for warning in result.warnings[len(fit.warnings) :] if warning.code not in quiet)
    return result
