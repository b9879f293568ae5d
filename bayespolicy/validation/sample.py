"""The tasks whose answers can value a policy, and how much each counts."""

import copy
from typing import NamedTuple

import numpy as np

from bayespolicy._errors import InputError, WarningRecord, listing
from bayespolicy.data.conjoint import Conjoint, as_shown, profile_outcomes, randomised
from bayespolicy.data.contradiction import UNNOTICED, contradict
from bayespolicy.data.design import Design, space_of, with_space
from bayespolicy.data.tasks import Tasks, is_between_levels, usual_layout
from bayespolicy.inference.fitted import Fitted
from bayespolicy.questions.people import Electorate
from bayespolicy.questions.question import Question
from bayespolicy.readers.inferring.design_type import design_type, given_labels, pivoted
from bayespolicy.readers.inferring.repetition import correlation_within_tasks, profile_keys, task_keys
from bayespolicy.validation.importance import chance_in_any_order, fixed_rivals

_NEARLY_ALL = 0.95
_MOST_GROUPS = 50  # of a covariate by which tasks are reweighted
_INSTEAD = (
    "Give `optimize` a strength or a radius of your own: it rests on the model, which `Fit.log_loss` checks "
    "on held-out respondents."
)


class Sample(NamedTuple):
    """The study, as the estimators see it."""

    design: Design
    profiles: np.ndarray  # [task, alternative, factor], without "none"
    outcomes: np.ndarray  # [task, alternative], times any margin
    weights: np.ndarray  # [task], summing to 1
    respondent: np.ndarray  # [task]
    fold: np.ndarray  # [task]
    residuals: np.ndarray  # [task, alternative], from the model that did not see the task


def usual_tasks(data: Conjoint) -> tuple[np.ndarray, list[WarningRecord]]:
    """The mask of tasks that are contests of the kind that a value is about, and any warnings about them.

    Of a ranking only the first place is: the later ones are among profiles that have already lost.
    """
    tasks = data.tasks
    layout = usual_layout(tasks)
    asked = np.isin(np.arange(data.n_tasks), as_shown(data).rows) & randomised(data)
    whole = asked & np.asarray(tasks.shown).all(axis=1)
    offered = np.asarray(tasks.available)
    usual = (
        whole & (offered.sum(axis=1) == len(layout)) & ((offered & tasks.is_none).sum(axis=1) == sum(layout))
    )
    if not usual.any():
        raise InputError(
            "`cross_fit` and `tune` value whole profiles by the answers that they got, but this study shows "
            f"none in tasks that were drawn at random: it has partial profiles, or fixed tasks. {_INSTEAD}"
        )
    found = []
    sentences = []
    if left_out := int((asked & ~usual).sum()):
        sentences.append(
            f"{left_out:,} tasks differ from the usual ones in their size, in offering 'none' or in hiding "
            "factors. They train the models, but do not value the policies."
        )
    if absent := data.n_respondents - len(np.unique(tasks.respondent[usual])):
        sentences.append(
            f"{absent:,} respondents have no usual task that was drawn at random, so the others' answers "
            "must stand for theirs."
        )
    if sentences:
        found.append(WarningRecord("unusual_tasks", " ".join(sentences)))
    shown = _real(tasks, np.asarray(tasks.levels))[usual]
    kind = design_type(data)
    if kind.fixed and (share := _share_shown(data.design, shown)) < _NEARLY_ALL:
        raise InputError(
            "`cross_fit` and `tune` weigh each answer by the chance that its profiles were drawn, but this "
            f"study has {kind.description}. It never shows {1 - share:.0%} of the contests that independent "
            f"draws would give. {_INSTEAD}"
        )
    by_factor = given_labels(data.design, space_of(data.design).held(shown))
    pivots = pivoted(data, usual, by_factor)
    tied = [name for name, codes in by_factor.items() if name in pivots or correlation_within_tasks(codes)]
    copies = len(shown) / len(np.unique(shown, axis=0)) if kind.fixed else UNNOTICED
    if tied or contradict(tasks.take(usual), data.design, copies):
        cause = (
            f"The profiles of a task share their level of {listing(tied)} far more or less often than "
            "chance, so they were not drawn independently."
            if tied
            else "These tasks show some levels far more or less often than the design assigns them."
        )
        text = (
            f"{cause} Weights alone cannot value a policy then, so `ips` and `snips` are NaN, and the doubly "
            "robust value rests on the model for the contests that are missing."
        )
        found.append(WarningRecord("dependent_profiles", text))
    if grouped := [name for name in data.design.numeric if is_between_levels(tasks, name)]:
        text = (
            f"Respondents saw values of {listing(grouped)} between the levels. An answer counts for the "
            "nearest level, so the held-out values are those of policies in which a level stands for the "
            "values nearest to it."
        )
        found.append(WarningRecord("between_levels", text))
    return usual, found


def _share_shown(design: Design, shown: np.ndarray) -> float:
    """The chance that independent draws make a task that is, in some order, among those shown."""
    profiles = profile_keys(list(np.moveaxis(shown, -1, 0)))
    _, distinct = np.unique(task_keys(profiles), return_index=True)
    return float(chance_in_any_order(design, shown[distinct]).sum())


def _real(tasks: Tasks, values: np.ndarray) -> np.ndarray:
    """Some ``[task, alternative, ...]`` values, without those of a usual task's "none" and padding."""
    order = np.argsort(tasks.is_none | ~tasks.available, axis=1, kind="stable")
    places = order[:, : usual_layout(tasks).count(False)]
    return values[np.arange(tasks.size)[:, None], places]


def _task_weights(fit: Fitted, electorate: Electorate) -> np.ndarray:
    """``[task]``: how much the respondent behind each stands for an electorate."""
    if not fit.frame.stated:
        return electorate.weights
    weights = fit.frame.carried_to(fit.original.frame, electorate.weights)
    if (lost := 1 - weights.sum() / electorate.weights.sum()) > 1e-9:
        raise InputError(
            f"`cross_fit` and `tune` reweight respondents to the cells of `population`, but {lost:.2%} of it "
            f"is in cells of {listing(fit.frame.shared_with(fit.original.frame))} that have none. Use wider "
            "cells, or the debiased value of `optimize`."
        )
    return weights


def _poststratified(fit: Fitted, standing: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """``[task]`` weights in which each respondent, and then each group, keeps theirs on its usual tasks.

    Groups are made by the covariates that a population states, that the model reads, or that change.
    """
    tasks = fit.data.tasks
    sample = fit.original.frame
    few = [name for name in sample.covariates if len(sample.groups(name)[0]) <= _MOST_GROUPS]
    named = [name for name in few if name in (*fit.frame.stated, *fit.program.read_covariates)]
    for name in named:
        whole, counted = (np.bincount(sample.groups(name)[1], each) for each in (standing, standing * usual))
        if counted.any() and (kept := whole[counted > 0].sum() / whole.sum()) < _NEARLY_ALL:
            raise InputError(
                "`cross_fit` and `tune` value a policy by the usual tasks that were drawn at random, but "
                f"groups of {name!r} that hold {1 - kept:.0%} of these people have none. Ask about the "
                "others with `among`, or use the debiased value of `optimize`."
            )
    steady = tasks.respondent_covariates
    names = [name for name in few if name in named or name not in steady]
    weights: np.ndarray = standing * usual
    for key in (tasks.respondent, sample.distinct(names)[1]):
        whole, counted = (np.bincount(key, each) for each in (standing, weights))
        weights = weights * (whole / np.maximum(counted, 1e-300))[key]
    return weights


def sample_of(fit: Fitted, usual: np.ndarray, question: Question, fold: np.ndarray) -> Sample:
    """The usual tasks, with the weights of the question's electorate. Its residuals are the outcomes."""
    data = fit.data
    electorate = question.electorates[0]
    if np.ptp(electorate.classes):
        raise InputError(
            "Respondents' latent classes are not observed, so held-out answers cannot be weighted by them. "
            "Name the respondents by a covariate."
        )
    if (question.contest.others[:, space_of(question.design).cell_probabilities == 0] > 0).any():
        raise InputError(
            "The opponent or field uses a level that the design never shows, so no answers can value it. "
            "Give that level probability 0."
        )
    respondent = np.asarray(data.tasks.respondent)[usual]
    standing = _task_weights(fit, electorate)
    weights = _poststratified(fit, standing, usual)[usual]
    if len(np.unique(respondent[weights > 0])) < 2:
        raise InputError("Fewer than two respondents count towards the value. Choose a wider group.")
    outcomes = _real(data.tasks, profile_outcomes(data))[usual]
    shown = _real(data.tasks, np.asarray(data.tasks.levels))[usual]
    _check_market(question, usual_layout(data.tasks), shown[weights > 0])
    weights = weights / weights.sum()
    design = _with_labels_shown(question, shown, weights)
    return Sample(design, shown, outcomes, weights, respondent, fold[usual], outcomes.copy())


def _with_labels_shown(question: Question, shown: np.ndarray, weights: np.ndarray) -> Design:
    """The design, with the labels' shares of the tasks that count. Other tasks may have offered others."""
    design = question.design
    if design.labelled_by is None:
        return design
    space = copy.copy(space_of(design))
    shares = weights @ np.eye(len(space.applies))[space.labels_of(shown)].mean(axis=1)
    if (unseen := (question.reference[0] @ space.cell_labels > 0) & (shares == 0)).any():
        names = listing(np.compress(unseen, design.levels[design.labelled_by]).tolist())
        raise InputError(
            f"`cross_fit` and `tune` value a policy by the answers to the usual tasks, but none offered "
            f"{names} to these respondents. Keep to the other labels with `allow`, or use the debiased value "
            "of `optimize`."
        )
    space.assigned = space.assigned._replace(shares=shares)
    return with_space(design, space)


def _check_market(question: Question, layout: tuple[bool, ...], shown: np.ndarray) -> None:
    """Refuse a market that none of the ``[task, alternative, factor]`` tasks was like."""
    rivals = question.rivals
    design = question.design
    if any(layout) and not question.contest.none:
        reason = "the usual task offered 'none', which `with_none` takes away"
    elif question.contest.none and not any(layout):
        reason = "this market has 'none' and the usual task did not, unlike one with `with_none=False`"
    elif rivals is None:
        return
    elif len(rivals.levels) != shown.shape[1] - 1:
        reason = (
            f"`opponent` makes a market of {len(rivals.levels) + 1} products, and the usual task showed "
            f"{shown.shape[1]}"
        )
    elif not np.allclose(rivals.exact, space_of(design).values_of(rivals.levels), rtol=1e-9, atol=0):
        reason = "a numeric factor in `opponent` has a value that is not one of its levels"
    elif not space_of(design).cell_probabilities[space_of(design).cells_of(rivals.levels)].all():
        reason = "`opponent` has a level that the design never shows"
    elif not fixed_rivals(design, rivals.levels, shown).ratios.any():
        reason = "no task showed the products of `opponent`"
    else:
        return
    raise InputError(
        f"`cross_fit` and `tune` value a policy by the answers to tasks like its market, but {reason}. Use "
        "a market that the study showed, such as the default one, or the debiased value of `optimize`."
    )
