"""One pass from a fit and a question to an answer. No later stage sees the fit.

question → population → predictions → solve → check → uncertainty → result. When the check finds the
expectation rule too coarse, the loops here start again from the next plan on the ladder.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayespolicy._compile import double_precision
from bayespolicy._progress import stage
from bayespolicy._threads import small_matrices
from bayespolicy.data.design import space_of
from bayespolicy.inference.fit import Fit
from bayespolicy.inference.predictive.one_step import unshrinker
from bayespolicy.quantities.evaluate import (
    FixedPolicy,
    value_claim,
    value_draws,
    value_error_in_draws,
    value_estimate,
)
from bayespolicy.quantities.policies.calibration import calibrated
from bayespolicy.quantities.policies.diagnostics import (
    Answer,
    FitFacts,
    Valuation,
    answer_from,
    valuation_from,
)
from bayespolicy.quantities.policies.draws import SolvedDraws, solve_draws
from bayespolicy.quantities.policies.solution import (
    DeltaMethod,
    PointEstimate,
    delta_method,
    solve_estimate,
)
from bayespolicy.quantities.policies.targeting import Targeting, estimated_shares, known_shares, targeting
from bayespolicy.questions.options import Options
from bayespolicy.questions.question import Question
from bayespolicy.uncertainty.debiasing import Linearised, debias, linearise
from bayespolicy.uncertainty.integration import KINDS, Integrator, Plan
from bayespolicy.uncertainty.population import Electorate, build_population
from bayespolicy.uncertainty.predictions import ROUGH, Parameters, covariance
from bayespolicy.uncertainty.refinement import (
    IntegrationCheck,
    ProfileView,
    check_integration,
    rerun,
    solution_claim,
    solution_error_in_draws,
    solution_subject,
    view_on_profiles,
)

_RECENTRINGS = 4


class Solved(NamedTuple):
    """An answer, with the pieces from which certificates are made."""

    answer: Answer
    integrator: Integrator
    point: PointEstimate
    delta: DeltaMethod
    draws: SolvedDraws
    profiles: ProfileView
    linear: Linearised


def solve_question(fit: Fit, question: Question, options: Options, label: str) -> Solved:
    """Find the best policy, or the equilibrium. Call it inside `computing`."""
    integrator = integrator_for(fit, question)
    ladder = integrator.ladder(options.integration)
    near: Sequence[np.ndarray] = ()
    while True:
        with stage(f"{label} at the estimate, and checking the integration", options.progress):
            point, delta, check = checked_estimate(integrator, options, ladder, near)
        draws = solve_draws(point, label, options.progress)
        profiles = ProfileView(point.setup, delta.sensitivity.examination)
        if not point.setup.plan.has_profiles:
            profiles = view_on_profiles(point, integrator, [point.policies], check.independent)
        error = solution_error_in_draws(point, delta, draws.solutions, profiles)
        if not error or len(ladder) == 1:
            break
        ladder = ladder[1:]
        near = point.contenders
    with stage("Debiasing the value", options.progress):
        unshrink = unshrinker(fit._program, fit._posterior, fit.data, fit.robust)
        linear = linearise(point, delta, draws)
        debiased = debias(point, delta, draws, linear, unshrink)
    answer = answer_from(facts_of(fit), point, options.penalty.radius, delta, draws, check, error, debiased)
    return Solved(answer, integrator, point, delta, draws, profiles, linear)


def solve_groups(
    fit: Fit,
    question: Question,
    groups: Mapping[str, Electorate],
    options: Options,
    certify: Callable[[Solved], None],
) -> tuple[dict[str, Answer], Targeting]:
    """Answer a question for each group, and set those policies against the best single one."""
    answers = {}
    linear = []
    for name, electorate in groups.items():
        solved = solve_question(
            fit, replace(question, electorates=(electorate,)), options, f"Optimising {name}"
        )
        certify(solved)
        answers[name] = solved.answer
        linear.append(solved.linear)
    single = solve_question(fit, question, options, "Optimising for everybody")
    electorates = list(groups.values())
    shares = known_shares(electorates)
    if not all(electorate.classes.all() for electorate in electorates):
        population = build_population(fit._program, fit.data, electorates, False, KINDS, (fit.seed, 0, 0))
        shares = estimated_shares(fit._program, population, single.integrator.parameters, shares)
    unshrink = unshrinker(fit._program, fit._posterior, fit.data, fit.robust)
    return answers, targeting([*answers.values(), single.answer], [*linear, single.linear], shares, unshrink)


def integrator_for(fit: Fit, question: Question) -> Integrator:
    """The population and the predictions: all that the later stages need of a fit."""
    fit._program.require_route()
    populations = partial(build_population, fit._program, fit.data, question.electorates, question.staged)
    posterior = fit._posterior
    rough = {}
    if posterior.gaussian is None:
        some = fit._some_draws(ROUGH)
        rough = {name: np.stack([params[name] for params in some]) for name in fit._population_draws}
    parameters = Parameters(fit._population_draws, rough, posterior.fixed, posterior.gaussian)
    return Integrator(question, question.program or fit._program, populations, parameters, fit.seed)


def checked_estimate(
    integrator: Integrator, options: Options, plans: list[Plan], near: Sequence[np.ndarray] = ()
) -> tuple[PointEstimate, DeltaMethod, IntegrationCheck]:
    """Solve and check at the estimate, under the first plan that proves good enough, or the finest."""
    while plans:
        for attempts_left in reversed(range(_RECENTRINGS)):
            setup = integrator.setup(plans[0], near, for_draws=True)
            predictions = setup.predictor.estimate(rough=True)
            point = solve_estimate(setup, predictions, options, near[0] if near else None)
            near = point.contenders
            if not (point.strayed and attempts_left):
                break
        reruns = rerun(solution_subject(point), integrator)
        delta = delta_method(point, rough=True)
        check = check_integration(solution_claim(point, delta), reruns, integrator, plans)
        plans = check.remaining
    rough = integrator.parameters.gaussian is None  # a few draws have stood for all
    if rough:
        point = solve_estimate(setup, setup.predictor.estimate(), options, point.policies)
        point = calibrated(point, options)
    if rough or options.delta == "unrolled":
        delta = delta_method(point, unrolled=options.delta == "unrolled")
    return point, delta, check


def value_policy(
    fit: Fit,
    question: Question,
    cells: np.ndarray,
    label: str,
    progress: bool,
    contrasts: np.ndarray | None = None,
) -> Valuation:
    """The same pass for a fixed policy, and for any ``[contrast, cell]`` sums of its cells' mean outcomes.

    The question's reference only places the nodes. It must hold every cell that is used.
    """
    contrasts = np.zeros((0, len(cells))) if contrasts is None else np.asarray(contrasts, dtype=float)
    policy = FixedPolicy(cells, contrasts, space_of(question.design).cell_blocks)
    near = [cells[None]]
    with computing(fit), stage(label, progress):
        integrator = integrator_for(fit, question)
        ladder = integrator.ladder("auto")
        while True:
            plans = ladder
            while plans:
                setup = integrator.setup(plans[0], near, for_draws=True)
                point = value_estimate(policy, setup, rough=True)
                claim = value_claim(policy, point)
                check = check_integration(claim, rerun(claim.subject, integrator), integrator, plans)
                plans = check.remaining
            if integrator.parameters.gaussian is None:
                point = value_estimate(policy, setup)
            draws = value_draws(policy, setup, label, progress)
            if not value_error_in_draws(policy, point, draws, integrator, check.independent):
                return valuation_from(facts_of(fit), point, draws, check)
            ladder = ladder[1:]


def facts_of(fit: Fit) -> FitFacts:
    """What the result needs of a fit."""
    model = fit._program.model
    posterior = fit._posterior
    return FitFacts(
        design=fit.data.design,
        shape=posterior.shape,
        seed=fit.seed,
        covariance_name=fit.covariance,
        covariance=partial(covariance, posterior.gaussian),
        clusters_only_delta=fit.covariance.startswith("cluster") and not fit.robust,
        settings={
            "model": model.name,
            "priors": model.priors(),
            "method": fit.method,
            **({"method_reason": fit.method_reason} if fit.method_reason else {}),
            "draws": posterior.size,
            "robust": fit.robust,
        },
        warnings=fit.warnings,
    )


@contextmanager
def computing(fit: Fit) -> Iterator[None]:
    """The settings under which analyses run. They are undone afterwards."""
    gaussian = fit._posterior.gaussian
    with double_precision(), small_matrices(0 if gaussian is None else len(gaussian.covariance)):
        yield
