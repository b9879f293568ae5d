"""Learning policies without each fold of respondents in turn."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._arrays import repeated
from bayespolicy._errors import AnalysisWarning, InputError, WarningRecord, listing, require_count
from bayespolicy._progress import progress_bar
from bayespolicy.data.amounts import profile_amounts
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.outcomes import kind_of
from bayespolicy.data.tasks import outcome_kind, usual_layout
from bayespolicy.inference.fit import fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.fitting import fit
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.models.protocol import Model
from bayespolicy.policy.penalties import Penalty
from bayespolicy.policy.solvers.equilibrium import EXPLOITABLE
from bayespolicy.quantities.policies.optimum import Optimum, integration_errors
from bayespolicy.quantities.policies.solution import PointEstimate, solve_estimate
from bayespolicy.questions.game import Game, require_game
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.options import Options
from bayespolicy.questions.request import people_of, question_of, with_population_read
from bayespolicy.uncertainty.engine import computing, refined
from bayespolicy.uncertainty.integration import Integrator
from bayespolicy.uncertainty.plans import NOTICEABLE
from bayespolicy.validation.elections import Forecast
from bayespolicy.validation.held_out import Learned
from bayespolicy.validation.importance import Side, fixed_rivals
from bayespolicy.validation.sample import Sample, sample_of, usual_tasks

_STRAYED = 0.05  # a change in a probability after which nodes are drawn again


class Folds(NamedTuple):
    """All that the folds learned."""

    sample: Sample
    learned: list[tuple[Learned, ...]]  # [penalty][fold]
    model_se: np.ndarray  # of the models' own value and gain, at the middle penalty
    warnings: list[WarningRecord]


def learn_in_folds(
    data: Conjoint,
    model: Model | None,
    penalties: Sequence[Penalty],
    aim: Goal | Game,
    folds: int,
    seed: int,
    fitting: Mapping[str, Any],
    progress: bool,
) -> Folds:
    """Fit once without each fold, and solve for every penalty from that fit."""
    folds = require_count("folds", folds, 2)
    seed = require_count("seed", seed, 0)
    _check(data, aim, folds)
    outcome_model = None if model is None else as_outcome_model(model)
    if outcome_model is not None:
        _, data = outcome_model.bind(data)  # so that all folds code a numeric group alike
    aim = with_population_read(aim, data)
    is_regression = outcome_model is None or outcome_model.pairwise
    if is_regression and fitting.get("method", "auto") in ("auto", "laplace"):
        fitting = {"draws": 100, **fitting}  # only the mode is used
    fold = (np.random.default_rng(seed).permutation(data.n_respondents) % folds)[data.tasks.respondent]
    middle = len(penalties) // 2
    learned: list[list[Learned]] = [[] for _ in penalties]
    variances = []
    usual, found = usual_tasks(data)
    with progress_bar("Cross-fitting", folds * len(penalties), progress, "policies") as bar:
        for k in range(folds):
            held = fold == k
            with warnings.catch_warnings(action="ignore", category=AnalysisWarning):  # the fit keeps them
                fitted = _fit_without(data, held, model, {**fitting, "seed": seed, "progress": False})
                fitted = people_of(aim).fit_for(fitted)
            question = question_of(aim, fitted)
            found += question.warnings
            if not k:
                sample = sample_of(fitted, usual, question, fold)
            with computing(fitted):
                optimum = Optimum(fitted, question, Options(penalties[middle]))
                solution, check = refined(optimum, optimum.ladder(), None)
                checked = solution.point
                forecast = Forecast(checked)
                if (rows := sample.fold == k).any():
                    tasks = data.tasks.take(held & usual)
                    sample.residuals[rows] -= forecast.outcomes(tasks, sample.profiles[rows])
                for i, penalty in enumerate(penalties):
                    point = checked if i == middle else _moved(optimum.integrator, checked, Options(penalty))
                    learned[i].append(_learned(point, forecast, sample, seed * folds + k))
                    found += _solver_warnings(point, penalty)
                    bar.update()
            values = solution.named(solution.delta.influence).values
            fixed = np.stack([values.recommended, values.recommended - values.reference])
            se = fitted.basis.standard_errors(fixed)
            variances.append(se**2)
            if check.excess > NOTICEABLE and integration_errors(solution, check)[0] > se[0] / 4:
                text = "The integration error is not negligible beside the model's standard error."
                found.append(WarningRecord("integration_error", text))
            found += [warning.after("In a fold's fit: ") for warning in fitted.posterior.warnings]
    if isinstance(aim, Goal) and (margin := aim.market.margin) is not None:
        margins = profile_amounts(margin, data.design, sample.profiles)
        sample = sample._replace(outcomes=margins * sample.outcomes, residuals=margins * sample.residuals)
    # A model that had all the respondents would be this much more certain.
    model_se = np.sqrt(np.mean(variances, axis=0) * (folds - 1) / folds)
    return Folds(sample, [tuple(path) for path in learned], model_se, list(dict.fromkeys(found)))


def _check(data: Conjoint, aim: Goal | Game, folds: int) -> None:
    if people_of(aim).respondents == "known":
        raise InputError(
            "`cross_fit` and `tune` value a policy on respondents whom its fit has not seen, so none of them "
            "is known. Leave out respondents='known'."
        )
    if folds > data.n_respondents:
        raise InputError(
            f"Folds hold whole respondents, and there are only {data.n_respondents}. Use fewer folds."
        )
    if isinstance(aim, Game) and usual_layout(data.tasks) != (False, False):
        raise InputError(
            "A general election is a choice between two profiles, and this study's usual task is not. Leave "
            "`game` out."
        )
    if data.design.labelled_by and (isinstance(aim, Game) or aim.market.opponent is not None):
        raise InputError(
            "In a labelled study, `cross_fit` and `tune` value a policy against the other labels as "
            "shown. Leave `opponent` and `game` out, or use the debiased value of `optimize` or `minimax`."
        )
    if isinstance(aim, Goal) and isinstance(aim.market.with_none, Mapping):
        raise InputError(
            "`cross_fit` and `tune` value a policy by answers, and each was given against the respondent's "
            "own status quo. Leave `with_none` out, or use the debiased value of `optimize`."
        )


def aim_of(game: Game | None, goal: Goal) -> Goal | Game:
    """What the policy is for: a user's game, or else their goal."""
    if game is not None and goal.given:
        raise InputError(
            "A game sets its own opponents, levels and voters, and is played for shares with no budget. "
            f"Leave out {listing(goal.given)}."
        )
    return goal if game is None else require_game(game)


def _fit_without(data: Conjoint, held: np.ndarray, model: Model | None, options: Mapping[str, Any]) -> Fitted:
    """A fit to the other respondents' answers, whose values are for the whole study's people and tasks."""
    try:
        fitted = fitted_of(fit(data.take(~held), model, **options))
    except InputError as error:
        raise InputError(f"Fitting without one fold ({held.mean():.0%} of the tasks): {error}") from None
    program = fitted.program
    layout = usual_layout(data.tasks)
    if program.layout != layout:  # another size of task was commoner among these respondents
        outcome = outcome_kind(data.tasks) if len(layout) == data.n_alternatives else kind_of(len(layout))
        program = replace(program, layout=layout, outcome=outcome)
    return replace(fitted, program=program, data=data)


def _moved(integrator: Integrator, checked: PointEstimate, options: Options) -> PointEstimate:
    """The solution at another penalty, under the rule that was checked at the middle one."""
    point = solve_estimate(checked.setup, checked.predictions, options, checked.policies)
    if checked.setup.plan.nodes and np.abs(point.policies - checked.policies).max() > _STRAYED:
        setup = integrator.setup(checked.setup.plan, [point.policies], for_draws=True)
        point = solve_estimate(setup, setup.predictor.estimate, options, point.policies)
    return point


def _learned(point: PointEstimate, forecast: Forecast, sample: Sample, seed: int) -> Learned:
    question = point.setup.question
    contest = question.contest
    shown = sample.profiles
    # [player, policy or reference, cell]
    choices = np.stack([point.policies, point.search.reference], axis=1)
    if contest.is_game:
        first, second = (forecast.nominees(player, choices[player], shown, seed) for player in range(2))
        pairings = np.array([choices[[0, 1], pairing] for pairing in np.ndindex(2, 2)])
        values = point.search.run(repeated(point.predictions, 4), pairings, point.strength, 0).values.optimum
        return Learned(point.strength, point.policies, values.reshape(2, 2), (first, second.as_opponents()))
    if contest.lineups is not None:  # the study's own
        opponents = Side.unchanging(np.ones(shown.shape[:2]), 1.0)
    elif question.rivals is not None:
        opponents = fixed_rivals(sample.design, question.rivals.levels, shown)
    else:
        opponents = Side.of(sample.design, np.asarray(contest.others)[[0, 0]], shown).as_opponents()
    values = np.repeat([point.peaks.values.optimum[:1], point.peaks.values.reference[:1]], 2, axis=1)
    return Learned(
        point.strength, point.policies, values, (Side.of(sample.design, choices[0], shown), opponents)
    )


def _solver_warnings(point: PointEstimate, penalty: Penalty) -> list[WarningRecord]:
    if not point.converged:
        text = f"The solver did not converge at {penalty} in some fold, whose last step was valued instead."
        return [WarningRecord("estimate_not_converged", text)]
    if point.gains is not None and point.gains.max() > EXPLOITABLE:
        text = f"Some fold found no equilibrium at {penalty}, so its least exploitable point was valued."
        return [WarningRecord("no_equilibrium", text)]
    return []
