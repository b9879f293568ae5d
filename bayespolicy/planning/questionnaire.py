"""`questionnaire`: the tasks to field next."""

import math
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted, require_count, warn
from bayespolicy._progress import stage
from bayespolicy.data import limits
from bayespolicy.data.design import Design
from bayespolicy.data.lineups import usual_profiles
from bayespolicy.data.questionnaires import KEYS, RANDOMISED, Questionnaire
from bayespolicy.inference.fit import Fit
from bayespolicy.inference.fitted import Fitted
from bayespolicy.models.coding import coding
from bayespolicy.planning.candidates import Candidates
from bayespolicy.planning.exchange import exchanged
from bayespolicy.planning.information import Answers, Information
from bayespolicy.planning.sources import source_of
from bayespolicy.quantities.policies.result import Result
from bayespolicy.uncertainty.engine import computing

TOO_FEW_DRAWS = "The fit has too few draws for all that the wave would tell. Fit it again with more `draws`."
_FEWEST_RESPONDENTS = 100  # assumed, since a few versions are each handed out many times
_PROBES = 1024  # random tasks, which show the directions that a wave can tell anything about
_TOLD = 0.01  # of what the fit knows already: the least that a random wave adds along such a direction


def questionnaire(
    source: Design | Fit | Result | pd.DataFrame,
    *,
    tasks: int,
    versions: int,
    alternatives: int | None = None,
    explore: float = 0.2,
    sample_size: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """The tasks to field: random ones, or those that add most to what a fit knows.

    Tasks keep to the design's restrictions and labels, and none holds a profile twice. Write the table with
    ``to_csv(path, index=False)``, read the answers with `read_answers`, and `combine` them with the pilot.

    Parameters
    ----------
    source
        From a `Design`, tasks are random. From a `Fit`, they are D-efficient for its parameters. From a
        `Result`, they minimise the expected regret of its policy: how far its penalised value falls short
        of the best or, in a game, what the players could gain by deviating. From a table of estimates, such
        as that of `willingness_to_pay`, they minimise the sum of the variances.
    tasks, versions
        The number of tasks that one respondent answers, and of different such sets.
    alternatives
        Those in a task, including "none" if the fitted study offers it, though it gets no row. The default
        is the fitted study's number, else one for each label, else 2.
    explore
        The share of each version that stays random. Only those tasks serve the effects from the data and
        `cross_fit`, and they guard against a wrong model.
    sample_size
        How many respondents will answer. The default is one for each version, but at least 100.
    seed
        The same seed gives the same questionnaire.
    progress
        Say what a long step is doing.

    Returns
    -------
    DataFrame
        A row for each profile: ``version``, ``task``, ``profile``, the factors, and ``randomised``. Unless
        the source is a design, ``attrs`` has the ``aim``, the ``criterion`` that is expected of the fit's
        study and the wave together, and the ``random_criterion`` of as many random tasks. The D-error is
        relative to that of the fit.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> pilot = bp.fit(bp.datasets.candidates(100), bp.models.Logit("none"), draws=200)
    >>> wave = bp.questionnaire(bp.optimize(pilot), tasks=8, versions=50)
    >>> len(wave), bool(wave.attrs["criterion"] < wave.attrs["random_criterion"])
    (800, True)
    """
    shape = (require_count("versions", versions), require_count("tasks", tasks))
    limits.enforce("A questionnaire's tasks", math.prod(shape), limits.PLANNED_TASKS, "Use fewer `versions`.")
    if isinstance(explore, bool) or not isinstance(explore, Real) or not 0 <= float(explore) <= 1:
        raise InputError(f"`explore` must be a share from 0 to 1, not {quoted(explore)}.")
    rng = np.random.default_rng(require_count("seed", seed, least=0))
    if isinstance(source, Design):
        if sample_size is not None:
            raise InputError("From a Design all tasks are random, whoever answers. Leave `sample_size` out.")
        profiles = usual_profiles(source) if alternatives is None else alternatives
        candidates = Candidates(source, require_count("alternatives", profiles))
        _require_enough(source, math.prod(shape), profiles, None)
        return _random(candidates, shape, rng).to_frame()
    size = max(versions, _FEWEST_RESPONDENTS) if sample_size is None else sample_size
    if require_count("sample_size", size) < versions:
        raise InputError(f"{size} respondents cannot answer {versions} versions. Lower `versions`.")
    found = source_of(source)
    program = found.program(alternatives)
    candidates = found.candidates(program)
    _require_enough(program.design, math.prod(shape), len(program.layout), found.fit)
    random = chosen = _random(candidates, shape, rng)
    free = _designed_places(shape, float(explore), rng)
    with computing(found.fit):
        with stage("Working out what the fit knows", progress):
            answers = Answers(found.fit, program)
            weights = found.weights(answers.coordinates)
            axes = _informed_axes(answers, candidates, size * tasks, rng)
        if not axes.size or (weights is not None and not np.trace(weights) > 0):
            raise InputError(
                "Nothing here is uncertain in a way that more answers would change, so there is nothing to "
                "choose tasks for. For random ones, give the Design."
            )
        if free.any():
            rows_of = partial(answers.rows, axes=axes * np.sqrt(size / versions))
            along = None if weights is None else axes.T @ weights @ axes
            levels = exchanged(random.levels, free, candidates, rows_of, along, rng, progress)
            chosen = Questionnaire(random.design, candidates.balanced(levels, free, rng), ~free)
        with stage("Measuring the questionnaire", progress):
            ours, usual = (
                _criterion(answers.information(x.levels), size, weights, axes) for x in (chosen, random)
            )
    if math.isnan(ours + usual):
        warn("too_few_draws", f"The questionnaire's criterion is NaN. {TOO_FEW_DRAWS}")
    table = chosen.to_frame()
    table.attrs |= {"aim": found.aim, "criterion": ours, "random_criterion": usual, "sample_size": int(size)}
    return table


def _random(candidates: Candidates, shape: tuple[int, int], rng: np.random.Generator) -> Questionnaire:
    design = candidates.design
    if taken := [name for name in (*KEYS, RANDOMISED) if name in design.factors]:
        raise InputError(f"A questionnaire has its own column {listing(taken)}. Rename that factor.")
    levels = candidates.random(math.prod(shape), rng)
    return Questionnaire(design, levels.reshape(*shape, *levels.shape[1:]), np.ones(shape, dtype=bool))


def _require_enough(design: Design, tasks: int, alternatives: int, fit: Fitted | None) -> None:
    """Refuse tasks that, with any pilot's, are too few for the main effects or for all a model's numbers."""
    needed = len(coding(design).factor)
    if fit is not None:
        needed = min(needed, sum(math.prod(site.shape) for site in fit.program.sites))
        needed -= 0 if fit.prior_only else fit.data.n_tasks * max(fit.data.n_alternatives - 1, 1)
    least = math.ceil(needed / max(alternatives - 1, 1))
    if tasks < least:
        raise InputError(
            f"{tasks} tasks are too few to identify the model: its main effects need at least {least} in "
            "all. Raise `tasks` or `versions`."
        )


def _designed_places(shape: tuple[int, int], explore: float, rng: np.random.Generator) -> np.ndarray:
    """``[version, task]``. If the random share is less than one task, only some versions have one."""
    versions, tasks = shape
    random = np.full(versions, round(explore * tasks))
    if explore * tasks < 1:
        random = (rng.permutation(versions) < explore * tasks * versions).astype(int)
    return rng.random(shape).argsort(axis=1) >= random[:, None]


def _informed_axes(
    answers: Answers, candidates: Candidates, tasks: int, rng: np.random.Generator
) -> np.ndarray:
    """``[coordinate, axis]``: the directions that so many random `tasks` would tell anything about."""
    size = answers.coordinates.size
    probes = answers.rows(candidates.random(_PROBES * math.ceil(2 * size / _PROBES), rng)).slopes
    rows = probes.reshape(-1, size)
    spectrum, axes = np.linalg.eigh(rows.T @ rows * tasks / len(probes))
    return axes[:, spectrum > _TOLD * min(spectrum[-1], 1)]


def _criterion(information: Information, size: int, weights: np.ndarray | None, axes: np.ndarray) -> float:
    """``tr(W Σ)`` or, without `weights`, the D-error along some `axes` over the fit's own."""
    after = information.covariance_after(size)
    if np.isnan(after).any():
        return math.nan
    if weights is not None:
        return float(np.sum(weights * after))
    _, (old, new) = np.linalg.slogdet(axes.T @ [information.covariance_after(0), after] @ axes)
    return float(np.exp((new - old) / axes.shape[1]))
