"""The best policy against a fixed opponent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayespolicy._errors import WarningRecord
from bayespolicy._progress import stage
from bayespolicy.data.amounts import Budget, Margin
from bayespolicy.data.labels import MISSING
from bayespolicy.data.products import WithNone
from bayespolicy.data.restrictions import Forbidden
from bayespolicy.data.space import Distribution
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.penalties import Penalty
from bayespolicy.policy.solvers.settings import AscentDescent, Solver
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.groups import checked
from bayespolicy.quantities.policies.assembly import assemble
from bayespolicy.quantities.policies.certificates import certify_policy
from bayespolicy.quantities.policies.diagnostics import solve
from bayespolicy.quantities.policies.result import Result, figures_of, finished
from bayespolicy.quantities.policies.targeting import targeting
from bayespolicy.questions.constraints import Constraints
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.market import Market, Opponent
from bayespolicy.questions.options import Options, checked_penalty
from bayespolicy.questions.people import People, Population
from bayespolicy.questions.request import Request
from bayespolicy.uncertainty.engine import computing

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
    with_none: WithNone = None,
    margin: Margin | None = None,
    budget: Budget | None = None,
    allow: Mapping[str, Any] | None = None,
    forbid: Forbidden = (),
    reference: Distribution | None = None,
    among: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    assign: str | None = None,
    population: Population | None = None,
    respondents: str = "new",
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
        DataFrame or a file of rival products, as in `shares`. In a labelled study, random opponents have the
        other labels, each with its own levels.
    with_none
        Whether "none" competes too. By default it does if the study offered it, and each person meets their
        own status quo. ``{factor: level}`` gives everybody the same one.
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
        A covariate, a discrete site such as a mixture's ``"cluster"``, or a list of them: one policy for each
        group that has people in `among`. ``summary("overall")`` then says what that targeting brings. Groups
        that the model does not read are refused if their answers show that it would mislead.
    assign
        With ``by="cluster"``, each policy is for a cluster's true members, whom nobody can pick out. With
        ``"covariates"`` it is for the people who get it when they are assigned at random, with the
        probabilities of ``fit.membership("covariates")``.
    population
        A DataFrame or a file that replaces the sample: a row for each cell, a column for each covariate, and
        perhaps ``weight``. A covariate that it lacks is taken from the respondents who match the row. `among`
        and `by` may name any of its columns.
    respondents
        ``"new"`` draws people's own variables from their population. ``"known"`` takes the study's own
        respondents, each with their own posterior draws, and has no debiased value.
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
    fitted = fitted_of(fit)
    people = People(among, by, assign, population, respondents).read(fitted.data)
    market = Market.of(fitted.data.design, opponent, with_none, margin)
    goal = Goal(people, market, Constraints(allow, forbid, reference, budget))
    penalty = checked_penalty(penalty, fit.data, goal.scale(fit.data.design))
    options = Options(penalty, Solver() if solver is None else solver, delta, integration)
    return checked(
        people.fit_for(fitted), people, lambda each: _optimized(each, goal, options, progress), figures_of
    )


def _optimized(fitted: Fitted, goal: Goal, options: Options, progress: bool) -> Result:
    people = goal.people
    with stage("Examining the model", progress):
        question = goal.question(fitted)
        groups = goal.of_groups(fitted, question)
    answers = {}
    with computing(fitted), stage("Checking the answer", progress):
        if people.by is not None:
            _, single = solve(fitted, question, options, "Optimising for everybody", progress)
            pooled = single.estimates.value[single.entries.policies]
            groups = {name: replace(own, pooled=pooled) for name, own in groups.items()}
        for name, own in groups.items():
            answer, answers[name] = solve(fitted, own, options, f"Optimising {name}".strip(), progress)
            certify_policy(answer, answers[name])
        overall = None
        if people.by is not None:
            overall = targeting(fitted, question, list(groups.values()), list(answers.values()), single)
            if people.assign is not None and not fitted.original.program.class_covariates:
                overall.warnings.append(_ASSIGNED_BY_CHANCE)
        tree, estimates = assemble(fitted, Request(goal, options), question, answers, overall, {})
        numeric = fitted.frame.covariates.keys() - fitted.frame.categories.keys()
        if isinstance(people.by, str) and people.by in numeric and len(groups) > 2 and MISSING not in groups:
            tree.attrs["along_scale"] = 1
        return finished(fitted, tree, estimates)
