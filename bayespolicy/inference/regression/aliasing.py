"""Fixed designs, in which the interactions are aliased with the main effects.

With ``M`` the design matrix of main effects and ``Z`` that of all pairs, the main effects can be told from
the interactions only if ``rank [M Z] = rank M + rank Z``. Where they cannot, a prior on the interactions
takes a share of every main effect, and more respondents do not give it back.
"""

from dataclasses import replace

import numpy as np

from bayespolicy._errors import WarningRecord
from bayespolicy.data.tasks import Tasks, outcome_kind
from bayespolicy.models.protocol import OutcomeModel, Reduction
from bayespolicy.models.regression import Regression

_SAMPLE = 5000  # tasks looked at
_MOST_DISTINCT = 500  # comparisons; more leave enough over to learn how large the interactions are
_UNREPEATED = 0.05  # the share seen only once, which estimates the chance that the next one is new
_IDENTIFIED = 0.75  # the share of the interactions above which the others can be left to the prior
_CAUSE = "The study repeats a few tasks or cards, which cannot tell interactions from main effects"
_KEPT_PAIRS = WarningRecord(
    "aliased_interactions",
    f"{_CAUSE}, so the prior divides the effects between them. Use a model of main effects only.",
)


def without_aliased_pairs(reduction: Reduction) -> Reduction:
    """Leave out shrunk interactions that the design cannot identify, and say so."""
    regression = reduction.regression
    if regression.interactions != "shrunk" or not _aliased(reduction.data.tasks):
        return reduction
    if reduction.model is not reduction.regression:
        return reduction._replace(warnings=(*reduction.warnings, _KEPT_PAIRS))
    regression = replace(regression, interactions="none")
    text = (
        f"{_CAUSE}, so the model is {regression!r}: it assumes that there are none. If the design was "
        "built to estimate some pairs of factors, list them in `interactions`."
    )
    warnings = (*reduction.warnings, WarningRecord("aliased_interactions", text))
    return reduction._replace(model=regression, regression=regression, warnings=warnings)


def aliasing_warnings(model: OutcomeModel, tasks: Tasks) -> tuple[WarningRecord, ...]:
    """For a model that is no regression, and keeps its interactions whatever the design."""
    return (_KEPT_PAIRS,) if model.shrinks_pairs and _aliased(tasks) else ()


def _aliased(tasks: Tasks) -> bool:
    """Whether the main effects are identified alone but not beside the pairs, in a study of any size."""
    rng = np.random.default_rng(0)
    tasks = tasks.take(rng.permutation(tasks.size)[:_SAMPLE])
    codes = np.where(tasks.shown[:, None] & ~tasks.is_none[..., None], 2 + tasks.levels, 1)
    ranks = [np.unique(x, return_inverse=True)[1].reshape(x.shape) for x in tasks.numeric.values()]
    codes = np.dstack([codes, *ranks])
    profiles = codes @ rng.integers(2**62, size=codes.shape[-1]) * tasks.available  # a hash of each
    sets = np.sort(profiles, axis=1) @ rng.integers(2**62, size=profiles.shape[1])
    comparisons = max(profiles.shape[1] - 1, 1)
    distinct = min(_closed_set(profiles[tasks.available]), _closed_set(sets) * comparisons)
    model = Regression(interactions="full")
    pairs = len(model.coding(tasks).left) if distinct <= _MOST_DISTINCT else 0
    if not pairs or distinct > 4 * (pairs + len(tasks.design.labels)):
        return False
    firsts = np.sort(np.unique(sets, return_index=True)[1])
    tasks = tasks.take(firsts[: 10 * int(distinct)])
    features = model.features(tasks)
    if outcome_kind(tasks).compares:
        features = features - features.mean(axis=1, keepdims=True, where=tasks.available[..., None])
    matrix = features[tasks.available]
    main, interaction, both = map(np.linalg.matrix_rank, (matrix[:, :-pairs], matrix[:, -pairs:], matrix))
    identified_alone = main == matrix.shape[1] - pairs
    return bool(identified_alone and both < main + interaction and both - main < _IDENTIFIED * pairs)


def _closed_set(hashes: np.ndarray) -> float:
    """The number of distinct values, or infinity if new ones are still turning up."""
    counts = np.unique(hashes, return_counts=True)[1]
    return len(counts) if (counts == 1).sum() <= _UNREPEATED * len(hashes) else np.inf
