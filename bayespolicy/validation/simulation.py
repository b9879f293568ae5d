"""`simulate`: from a design, a questionnaire or a fit to the `World` that they describe."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._arrays import evenly_spaced
from bayespolicy._compile import double_precision, jit
from bayespolicy._errors import InputError, listing, quoted, require_count, unknown, warn
from bayespolicy.data.conjoint import Conjoint, as_shown, population_weights
from bayespolicy.data.design import Design, labelled, revised, space_of, standardised_as
from bayespolicy.data.lineups import usual_profiles
from bayespolicy.data.questionnaires import Questionnaire
from bayespolicy.data.tasks import (
    UnknownResponseError,
    label_places,
    optional_arrays,
    outcome_kind,
)
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.models.protocol import Model
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.program import ORDER, Program
from bayespolicy.validation.covariates import Covariates, JointCovariates, Recruits
from bayespolicy.validation.tastes import estimated_tastes
from bayespolicy.validation.versions import VERSION, Versions
from bayespolicy.validation.world import World

_COMPARED = 256  # of a fit's tasks, which are predicted under its own design and under another


def simulate(
    design: Design | Fit | pd.DataFrame,
    model: Model | Fit | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    respondents: int | None = None,
    tasks: int | None = None,
    alternatives: int | None = None,
    none: bool | None = None,
    covariates: Covariates | None = None,
    seed: int = 0,
) -> Conjoint:
    """Simulate a study: profiles from a design, and answers from a known or fitted model.

    Parameters
    ----------
    design
        A `Design`, whose profiles are independent draws; a `questionnaire`, whose versions are handed out in
        turn; or a `Fit`, which brings its own model and parameters. A fit's tasks are made as its study's
        were: with the same labels, or levels that never tie, or as copies if they were fixed or pivoted.
    model
        A NumPyro program; or a `Fit`, to try it under another design. If a respondent's answers were more
        alike than a fit's model allows, the simulated ones are too.
    parameters
        ``{site: value}`` for every latent site that respondents share. Their own are drawn afresh. A fit
        supplies those left out: its point estimate or, if it has none, its first draw.
    respondents
        How many. The default is one for each version of a questionnaire, else the fitted study's number,
        else 500.
    tasks
        The tasks of each respondent. The default is the fitted study's median, else 1.
    alternatives
        The alternatives in a task, "none" included: 1 for ratings. The default is the fitted study's, else
        one for each label, else 2.
    none
        Whether the last alternative is "none".
    covariates
        ``{covariate: {label: share}}`` for independent ones, which are categorical unless the fitted study
        had them as numbers; or a DataFrame whose rows are the population, with any ``weight``. The default
        is the fitted study's respondents, by their weights. Groups get their shares exactly, as under quotas.
    seed
        The same seed gives the same study.

    Examples
    --------
    >>> import numpyro, numpyro.distributions as dist
    >>> import bayespolicy as bp
    >>> def model(tasks, outcome=None):
    ...     utility = tasks.onehot @ numpyro.sample("beta", dist.Normal(0, 1).expand([2]).to_event(1))
    ...     numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)
    >>> design = bp.Design({"age": ["Young", "Old"]})
    >>> bp.simulate(design, model, {"beta": [0.5, 0.0]}, respondents=100, tasks=4).n_tasks
    400
    """
    world = build_world(design, model, parameters, tasks, alternatives, none, covariates)
    size = world.respondents if respondents is None else require_count("respondents", respondents)
    return world.study(size, require_count("seed", seed, least=0))


def build_world(
    design: Design | Fit | pd.DataFrame,
    model: Model | Fit | None,
    parameters: Mapping[str, Any] | None,
    tasks: int | None,
    alternatives: int | None,
    none: bool | None,
    covariates: Covariates | None,
) -> World:
    """Check the arguments of `simulate`, and fill in the defaults."""
    if isinstance(design, Fit) and model is None:
        model = design
        design = model.data.design
    if not isinstance(design, Design | pd.DataFrame) or model is None:
        raise InputError(
            "Give a Design and a model, as in simulate(design, model, parameters), or one Fit. A "
            "questionnaire's DataFrame, but not its file, can take the place of the design."
        )
    planned = None
    if isinstance(design, pd.DataFrame):
        planned = Questionnaire.of(design, model.data.design if isinstance(model, Fit) else None)
        design = planned.design
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"`parameters` must be {{site: value}}, not {type(parameters).__name__}.")
    if isinstance(model, Fit):
        world = _fitted_world(design, model, planned is None)
    else:
        layout = (False,) * usual_profiles(design)
        world = World(design, model, {}, 1, layout, Recruits((), {}), "Simulated from known parameters.")
    if covariates is not None:
        world = replace(world, recruits=world.recruits.replaced(covariates, design))
        if world.versions and (held := [x for x in world.versions.tasks.covariates if x in covariates]):
            raise InputError(
                f"The fitted study's tasks go with {listing(held)}, which changes between them. Leave that "
                "out of `covariates`, or give a questionnaire."
            )
    if tasks is not None:
        world = replace(world, tasks=require_count("tasks", tasks))
    if planned is not None:
        world = _with_questionnaire(world, planned, tasks, alternatives, none)
    elif (layout := _layout(world.layout, alternatives, none)) != world.layout:
        if world.versions is not None:
            warn(
                "simulated_in_another_form",
                "Tasks of another size get independent profiles, unlike the fitted study's. Their precision "
                "will differ from that of tasks made as those were.",
            )
        world = replace(world, layout=layout, lineups=None, versions=None)
    if parameters and isinstance(model, Fit):
        world = replace(world, note=f"{world.note} These were set instead: {listing(parameters)}.")
    elif isinstance(model, Fit) and outcome_kind(model.data.tasks).compares != (len(world.layout) > 1):
        raise InputError(
            "A fit to single profiles does not say how people would choose between alternatives, nor a fit "
            "to such choices how they would judge one profile. Keep to the fitted study's kind of task, or "
            "give `parameters` that suit the other."
        )
    given = {**world.parameters, **(parameters or {})}
    try:
        world = _with_parameters(world, given)
    except InputError as error:
        if isinstance(model, Fit) and none not in (None, model.data.tasks.offers_none):
            raise InputError(
                f'The fitted study offered {"no " * bool(none)}"none", so its parameters do not suit these '
                f"tasks. Leave `none` out, or give `parameters` that do. {error}"
            ) from None
        if len(world.layout) > 1:
            raise
        # A program may serve both kinds of answer to a single profile, and then its parameters say which.
        with suppress(InputError):
            return _with_parameters(replace(world, rated=True), given)
        raise
    if isinstance(model, Fit):
        _require_same_meaning(fitted_of(model), world)
    return world


def _require_same_meaning(fit: Fitted, world: World) -> None:
    """Refuse a design under which a fit's parameters still have their shapes, but give other predictions."""
    if world.design == fit.data.design:
        return
    (params,) = fit.some_draws(1)
    if any(np.shape(params.get(name, ())) != x.shape for name, x in world.parameters.items()):
        return
    tasks = fit.data.tasks.take(evenly_spaced(fit.data.n_tasks, _COMPARED))
    with double_precision():
        scores = jit(fit.program.reference_scores)
        fitted, moved = (scores(params, each) for each in (tasks, replace(tasks, design=world.design)))
    if not np.allclose(fitted, moved, equal_nan=True):
        raise InputError(
            f"The parameters of {fit.program.model.name} would mean something else under this design, as "
            "those of chosen interactions do when other combinations are ruled out. Keep to the combinations "
            "of the fitted study, or fit a model that shrinks all interactions, such as `Logit()`."
        )


def _with_questionnaire(
    world: World, planned: Questionnaire, tasks: int | None, alternatives: int | None, none: bool | None
) -> World:
    """It sets the numbers of tasks and of profiles, and any "none" joins those."""
    count, length, profiles, _ = planned.levels.shape
    layout = world.layout
    if layout.count(False) != profiles or none is not None:
        layout = _layout((False,) * profiles + (True,) * (True in layout), None, none)
    if tasks not in (None, length) or alternatives not in (None, len(layout)):
        raise InputError(
            f"The questionnaire's versions have {length} tasks of {len(layout)} alternatives. Leave out "
            "`tasks` and `alternatives`; none=True adds that option."
        )
    versions = Versions.of_questionnaire(planned, layout)
    return replace(world, respondents=count, tasks=length, layout=layout, versions=versions)


def _with_parameters(world: World, given: Mapping[str, Any]) -> World:
    try:
        program = inspect_program(world.model, world.unanswered(7, np.random.default_rng(0)), predicts=False)
    except UnknownResponseError as wanted:
        return _with_parameters(replace(world, responses=(*world.responses, wanted.name)), given)
    return replace(world, parameters=_checked_parameters(program, given), observes=bool(program.observed))


def _fitted_world(design: Design, fit: Fit, own_tasks: bool) -> World:
    """With `own_tasks`, and under the fit's own design, tasks are made as the fitted study's were."""
    data = fit.data
    fitted = fitted_of(fit)
    gaussian = fitted.posterior.gaussian
    source = "the first draw" if gaussian is None else "the estimate"
    design = _coded_as(design, data.design)
    versions = Versions.of_pilot(data) if own_tasks and design == data.design else None
    design = standardised_as(design, space_of(data.design).standardisation)
    shown = as_shown(data).rows
    alike = data.design.labelled_by is not None and np.allclose(
        space_of(design).assigned.shares, space_of(data.design).assigned.shares
    )
    available, hidden, _ = optional_arrays(data.tasks)
    is_uneven = (available is not None and not alike) or hidden is not None
    if (
        (is_uneven and own_tasks and versions is None)
        or len(shown) < data.n_tasks
        or outcome_kind(data.tasks).ties(data.outcome).any()
    ):
        warn(
            "simulated_in_another_form",
            f"Every simulated task has {len(fitted.program.layout)} alternatives, shows all factors and has "
            "one winner, unlike some of the fitted study's. Its precision will differ from that study's.",
        )
    steady = {*data.tasks.respondent_covariates, *(versions.tasks.covariates if versions else ())}
    if changing := [name for name in fitted.program.read_covariates if name not in steady]:
        warn(
            "simulated_in_another_form",
            f"A simulated respondent keeps one value of {listing(changing)}, unlike the fitted study's. Its "
            "precision will differ from that study's.",
        )
    values = {name: value for name, value in fitted.some_draws(1)[0].items() if name != ORDER}
    if gaussian is not None:
        values |= {name: value for name, value in gaussian.estimate.items() if name in values}
    people = {VERSION: versions.originals()[data.tasks.respondent]} if versions else {}
    people |= data.tasks.covariates
    sets = (JointCovariates(people, population_weights(data)),) if people else ()
    tastes = None if fitted.program.continuous or fitted.program.discrete else estimated_tastes(fitted)
    alike_answers = " A respondent's answers are as alike as in the fitted study." * (tastes is not None)
    return World(
        design,
        fitted.program.model,
        values,
        int(np.median(np.bincount(data.tasks.respondent[shown if versions else slice(None)]))),
        fitted.program.layout,
        Recruits(sets, dict(data.tasks.categories)),
        f"Simulated from {source} of {fitted.program.model.name}.{alike_answers}",
        data.n_respondents,
        outcome_kind(data.tasks).for_simulation,
        lineups=label_places(data.tasks)[shown] if alike else None,
        versions=versions,
        tastes=tastes,
    )


def _coded_as(design: Design, fitted: Design) -> Design:
    """With a fitted design's numeric values and labels, unless it has others."""
    if list(design.levels.items()) != list(fitted.levels.items()):
        raise InputError("The design must have the fitted study's factors and levels, in the same order.")
    if design.numeric and design.numeric != fitted.numeric:
        raise InputError("The design must have the fitted study's numeric factors, with the same values.")
    if design.numeric != fitted.numeric:
        design = revised(design, space_of(fitted).labelled_values)
    label = fitted.labelled_by
    if label is not None and design.labelled_by is None:
        design = labelled(design, label, ())
    if label is not None and (
        design.labelled_by != label or (space_of(design).applies != space_of(fitted).applies).any()
    ):
        raise InputError("The design must have the fitted study's labels, each with the same factors.")
    return design


def _layout(usual: tuple[bool, ...], alternatives: int | None, none: bool | None) -> tuple[bool, ...]:
    if alternatives is None and none is None:
        return usual
    if not isinstance(none, bool | np.bool_ | None):
        raise InputError(f"`none` must be True or False, not {quoted(none)}.")
    none = True in usual if none is None else bool(none)
    if alternatives is None:
        alternatives = usual.count(False) + none
    return (False,) * (require_count("alternatives", alternatives, 1 + none) - none) + (True,) * none


def _checked_parameters(program: Program, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    shapes = {site.name: site.shape for site in program.sites}
    for name in given.keys() - shapes.keys():
        raise unknown("site that respondents share", name, shapes)
    missing = [f"{name} {shape}" for name, shape in shapes.items() if name not in given]
    if missing:
        raise InputError(
            f"`parameters` lacks these sites, of these shapes: {listing(missing)}. Give each a value."
        )
    checked = {name: np.asarray(given[name]) for name in shapes}
    for name, values in checked.items():
        if values.dtype.kind not in "fiu" or values.shape != shapes[name] or not np.isfinite(values).all():
            raise InputError(
                f"The parameter {name!r} has shape {values.shape}. For tasks of this form, give finite "
                f"numbers of shape {shapes[name]}."
            )
    return checked
