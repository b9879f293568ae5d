"""A model's marginal means and AMCEs under any distribution of profiles (population AMCEs).

With the profile ``t`` and its opponents ``u`` drawn independently from the distribution ``π``::

    marginal mean = E[win(t, u) | t has level l]
    AMCE          = Σ_r π(r) E[win((l, r), u) − win((b, r), u)]

Here ``b`` is the baseline, and ``r`` the rest of the profile: in a restricted block, a rest that allows both
levels. Both are sums of the mean outcomes of cells, which come from valuing ``π`` as a fixed policy.

In a labelled study a profile meets the other labels. A level's effect is then averaged over the labels that
have both it and the baseline, and a label's own effect is a difference of marginal means.

References
----------
de la Cuesta, Egami and Imai (2022). Improving the external validity of conjoint analysis: the essential role
of profile distribution. Political Analysis 30(1), 19-45.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.blocks import ByLabel
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import as_labels
from bayespolicy.data.restrictions import widened
from bayespolicy.data.space import Distribution
from bayespolicy.effects.marginal import baseline_levels, effect_rows, mean_rows, on_common_support, row_index
from bayespolicy.effects.tables import EffectsRequest, missing_rows
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.quantities.evaluate import PolicyValue
from bayespolicy.quantities.groups import checked
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.market import Market
from bayespolicy.questions.people import People, Population
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import estimate
from bayespolicy.uncertainty.estimates import Estimates

_COLUMNS = {"delta_se": "se", "delta_low": "low", "delta_high": "high"}


def study_of(fit: object) -> Conjoint:
    """The study of what a user passed in place of one."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"`data` must be a Conjoint or a Fit, not {type(fit).__name__}. Make one with `bp.read` or "
            "`bp.fit`."
        )
    return fit.data


def model_effects(
    given: Fit,
    population: Population | None,
    respondents: str,
    request: EffectsRequest,
    quantity: str,
    baseline: Mapping[str, Any] | None,
    distribution: Distribution | None,
    progress: bool,
) -> EstimateTable:
    """The table of `amce` or of `marginal_means`, as `quantity` says."""
    _refuse_options_for_data(request.weighted, request.reliability)
    people = People(by=request.by, population=population, respondents=respondents).read(request.data)
    table = partial(_table, people, request, quantity, baseline, distribution, progress)
    return checked(people.fit_for(fitted_of(given)), people, table, lambda found: found)


def _table(
    people: People,
    request: EffectsRequest,
    quantity: str,
    baseline: Mapping[str, Any] | None,
    distribution: Distribution | None,
    progress: bool,
    fit: Fitted,
) -> EstimateTable:
    design = fit.data.design
    policy = _for_every_label(design, distribution)
    cells = policy.pooled
    contrasts = _contrasts(design, policy, baseline_levels(design, baseline) if quantity == "amce" else None)
    groups = people.split(fit)
    names = list(groups)
    base = request.base(names)

    # The integration must reach every cell that is compared, those that the distribution lacks included.
    reaches = (cells[space_of(design).cell_probabilities > 0] > 0).all()
    reference = cells if reaches else (cells + space_of(design).cell_probabilities) / 2
    opponent = distribution if fit.program.layout.count(False) > 1 else None
    opponent = opponent and {key: table for key, table in opponent.items() if key != design.labelled_by}
    design = widened(design, policy._replace(shares=np.ones(len(policy.shares))))
    computed = np.isfinite(contrasts).all(axis=1) & contrasts.any(axis=1)
    found = {}
    warnings: list[WarningRecord] = []
    errors = []
    for name in names:
        question = Goal(groups[name], Market(opponent)).around(fit, design, reference)
        answer = estimate(PolicyValue(fit, question, policy, contrasts[computed]), "Averaging", progress)
        found[name] = answer.estimates
        warnings += [record for record in (*question.warnings, *answer.warnings) if record not in warnings]
        errors.append(answer.check.error)

    index = row_index(design.labels)
    probability = quantity == "marginal_means" and base is None and fit.program.link == "logit"
    is_baseline = np.all(contrasts == 0, axis=1)
    effects = {}
    for name in (name for name in names if name != base):
        own = found[name][1:]
        own = own if base is None else own - found[base][1:]
        effects[name] = own.among(np.where(is_baseline, 0, np.nan), computed)
    frames = {
        name: summary_of(each, index, request.prob, probability, is_baseline)
        for name, each in effects.items()
    }
    summary = request.joined(frames).rename(columns=_COLUMNS)

    if lost := missing_rows(summary):
        text = (
            f"The effects of {lost} are NaN: no profile that can be drawn allows the level (and its baseline "
            "in its place). Choose another baseline, or another `distribution`."
        )
        warnings.append(WarningRecord("effect_not_defined", text))
    facts = {
        "versus": base,
        "mean": float(np.mean([each.value[0] for each in found.values()])),
        "distribution": distribution,
        "integration_error": max(errors),
    }
    return reported(
        summary, Estimates.joined(list(effects.values())), quantity, request.prob, warnings, **facts
    )


def _for_every_label(design: Design, distribution: Distribution | None) -> ByLabel:
    """A label that a distribution leaves out has a row too, and follows the tables that hold for all."""
    space = space_of(design)
    policy = space.by_label(distribution, what="distribution")
    if policy.shares.all():
        return policy
    tables = {key: x for key, x in (distribution or {}).items() if design.labelled_by not in as_labels(key)}
    common = space.by_label(tables, what="distribution")
    return policy._replace(cells=np.where(policy.shares[:, None] > 0, policy.cells, common.cells))


def _refuse_options_for_data(weighted: object, reliability: object) -> None:
    if reliability is not False:
        raise InputError(
            "`reliability` corrects effects from data. Pass the study in place of the fit, or leave it out "
            "and give the model a lapse rate."
        )
    if not isinstance(weighted, bool | np.bool_) or not weighted:
        raise InputError(
            "`weighted` goes with effects from data: a fit has used its study's weights already. Leave it "
            "out, and to do without them, read the study without `weights` and fit again."
        )


def _contrasts(design: Design, policy: ByLabel, baselines: list[int] | None) -> np.ndarray:
    """``[level, label and cell]``: the effects or, without `baselines`, the marginal means."""
    space = space_of(design)
    by_label = [
        _mean_rows(design, cells, label)
        if baselines is None
        else effect_rows(design, baselines, cells, label)
        for label, cells in enumerate(policy.cells)
    ]
    rows = np.stack(by_label, axis=1)
    weights = np.isfinite(rows).all(axis=-1) * policy.shares
    if baselines is None:
        held = (policy.cells @ space.cell_levels).T * policy.shares
        weights = np.where(held.any(axis=1, keepdims=True), held, weights)
    totals = weights.sum(axis=1, keepdims=True)
    rows = np.nan_to_num(rows) * (weights / np.where(totals > 0, totals, np.nan))[..., None]
    if space.label is not None:
        means = np.eye(len(policy.shares))[..., None] * policy.cells * space.cell_labels.T
        own = slice(*design.offsets[space.label : space.label + 2])
        rows[own] = means if baselines is None else means - means[baselines[space.label]]
    return rows.reshape(len(rows), -1)


def _mean_rows(design: Design, cells: np.ndarray, label: int) -> np.ndarray:
    """A level that the distribution lacks is put into the profiles that allow it."""
    rows = mean_rows(design, cells)
    units = [(f, unit) for f, size in enumerate(design.sizes) for unit in np.eye(size)]
    for level in np.flatnonzero(np.isnan(rows).any(axis=1)):
        rows[level] = on_common_support(design, *units[level], cells, label)
    return rows
