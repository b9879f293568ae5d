"""What a study repeats: levels within a task, whole tasks, or a small set of cards.

Each function takes one array of codes for each factor, with -1 where there is no level.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayespolicy.readers.thresholds import FEW_TASKS, MANY, MANY_TASKS, NEARLY_ALL, RARE, SOME, SPARSE

_COPIES = 3  # of each task or card, on average, before a study counts as repeating them
_CLEAR = 4.5  # standard errors, which chance exceeds for one factor in 150,000
_LEAST_CORRELATION = 0.02  # a difference of means is off by this share of itself
_LEAST_COLLISIONS = 20
_ONCE = 0.25  # in records of purchases, a larger share of the distinct tasks occurs once
_FIRST_TIMES = 0.7  # and a smaller share of all tasks is new to its respondent
_EVERYBODY = 0.75  # of the respondents, some of whom leave before a holdout task
_OFTENER = 1.2  # than by chance, tasks that were handed out again agree
_ROOMY = 10  # possible tasks or versions for each one shown, among which chance makes few copies


def row_keys(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Number the distinct rows of columns of codes, from 0."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    span = 1
    for codes in columns:
        size = int(codes.max()) + 2
        if span * size >= 2**62:
            key = pd.factorize(key)[0]
            span = len(key)
        key = key * size + codes + 1
        span *= size
    return np.asarray(pd.factorize(key)[0])


def equal_pairs(*columns: np.ndarray) -> float:
    """How many pairs of rows agree in all of some columns of codes."""
    counts = np.bincount(row_keys(columns))
    return float(counts @ (counts - 1) / 2)


def profile_keys(levels: Sequence[np.ndarray]) -> np.ndarray:
    """``[task, alternative]``: a number for each distinct profile."""
    return row_keys([codes.ravel() for codes in levels]).reshape(levels[0].shape)


def task_keys(profiles: np.ndarray) -> np.ndarray:
    """``[task]``: a number for each distinct set of profiles, in whatever order."""
    return row_keys(list(np.sort(profiles, axis=1).T))


def correlation_within_tasks(codes: np.ndarray) -> float:
    """How far a factor's ``[task, alternative]`` levels go together; 0 unless clearly and materially so.

    With level shares ``p``, two independent profiles tie with probability ``q = Σ p²``. The correlation is
    ``(share of ties − q) / (1 − q)``. Its test sums ``[a = b] − p_a − p_b + q`` over the pairs in a task:
    under independent draws these terms are uncorrelated, with mean 0 and variance ``q − 2 Σ p³ + q²``.
    """
    shares = np.bincount(codes[codes >= 0]) / max(int(np.count_nonzero(codes >= 0)), 1)
    chance = shares @ shares
    excess = np.float64(0)
    pairs = 0
    for one, other in _pairs_within_tasks(codes):
        excess += np.sum((one == other) - shares[one] - shares[other] + chance)
        pairs += len(one)
    variance = pairs * (chance - 2 * np.sum(shares**3) + chance**2) + 2  # a handful of ties prove nothing
    if excess**2 < _CLEAR**2 * variance:
        return 0.0
    correlation = float(excess / pairs / (1 - chance))
    return correlation if abs(correlation) > _LEAST_CORRELATION else 0.0


def never_ties(codes: np.ndarray) -> bool:
    """Whether no task has one level in two profiles."""
    return not any((one == other).any() for one, other in _pairs_within_tasks(codes))


def steadiness(levels: Sequence[np.ndarray], respondent: np.ndarray) -> float:
    """How often a ``[task]`` profile is the same in a respondent's next task; NaN if too few have one."""
    follows = np.diff(respondent) == 0
    return float(np.mean(np.diff(row_keys(levels))[follows] == 0)) if follows.sum() >= FEW_TASKS else math.nan


def _pairs_within_tasks(codes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for shift in range(1, codes.shape[1]):
        both = (codes[:, shift:] >= 0) & (codes[:, :-shift] >= 0)
        yield codes[:, shift:][both], codes[:, :-shift][both]


def distinct_if_fixed(levels: Sequence[np.ndarray], respondent: np.ndarray) -> np.ndarray | None:
    """One copy of each task, if a few versions of a questionnaire were handed out many times.

    Copies are no new evidence, and would make the imbalance of those few versions look like design.
    """
    n_tasks, width = levels[0].shape
    if width == 1:
        return None
    profiles = profile_keys(levels)
    tasks = task_keys(profiles)
    first = np.sort(np.unique(tasks, return_index=True)[1])
    if _COPIES * len(first) > n_tasks:
        return None
    variety = _log_variety(levels, profiles)
    beyond_chance = equal_pairs(tasks) > _OFTENER * math.comb(n_tasks, 2) * math.exp(-variety)
    if _dealt(tasks, respondent) or (beyond_chance and recur_unevenly(levels, respondent)):
        return first
    if math.log(4 * len(first)) >= variety:  # random draws would repeat them too
        return None
    exhausted = len(first) > 1 and 2 * len(first) > _possible_tasks([codes[first] for codes in levels])
    return None if exhausted else first


def first_showings(levels: Sequence[np.ndarray], respondent: np.ndarray) -> np.ndarray:
    """The mask of the tasks that are no copies, however seldom a questionnaire's versions are reused.

    Where so few tasks are possible that chance repeats them, only a whole version shows as a copy.
    """
    profiles = profile_keys(levels)
    tasks = task_keys(profiles)
    new = ~pd.Series(tasks).duplicated().to_numpy()
    if new.mean() > 1 - RARE:
        return np.ones_like(new)
    variety = min(_log_variety(levels, profiles), math.log(_possible_tasks(levels)))
    if variety > math.log(_ROOMY * len(tasks)):
        return new
    sizes = np.bincount(respondent)
    versions = pd.Series(
        np.bincount(respondent, pd.util.hash_array(tasks) % 2**40)
    )  # equal for the same tasks
    telling = sizes * variety - gammaln(sizes + 1) > math.log(_ROOMY * len(sizes))
    return ~(versions.duplicated().to_numpy() & telling)[respondent]


def copies_beyond_chance(levels: Sequence[np.ndarray]) -> np.ndarray:
    """The mask of the tasks that repeat an earlier one, if sides with their own shares would seldom do so."""
    sides = [side for codes in levels for side in codes.T]
    pairs = math.comb(len(sides[0]), 2)
    expected = pairs * math.prod(equal_pairs(side) / max(pairs, 1) for side in sides)
    return pd.Series(row_keys(sides)).duplicated().to_numpy() & (equal_pairs(*sides) > _OFTENER * expected)


def seen_by_all(levels: Sequence[np.ndarray], respondent: np.ndarray) -> np.ndarray:
    """The mask of the tasks that nearly everybody saw, and equally often, among others that few saw.

    Each block of respondents may have holdouts of its own. Those show by coming at one turn, too.
    """
    tasks = task_keys(profile_keys(levels))
    people = np.count_nonzero(np.bincount(respondent))
    reach = np.bincount(tasks) / people
    fixed = np.zeros(len(tasks), dtype=bool)
    in_blocks = np.median(reach[tasks]) > SOME  # most of a few blocks may share a task by chance
    for task in np.flatnonzero(reach >= (NEARLY_ALL if in_blocks else _EVERYBODY)):
        times = np.bincount(np.bincount(respondent[tasks == task]))[1:]
        fixed[tasks == task] = times.max() >= _EVERYBODY * people
    turn = pd.Series(respondent).groupby(respondent).cumcount().to_numpy()
    copies, at_turn = (np.bincount(keys)[keys] for keys in (tasks, row_keys([tasks, turn])))
    common = (at_turn > _EVERYBODY * copies) & (at_turn >= max(MANY_TASKS, _ROOMY * np.median(copies)))
    fixed |= np.isin(tasks, tasks[common]) & (people < MANY * len(tasks))
    varied = (~fixed).mean() >= MANY and np.median(reach[tasks[~fixed]]) <= MANY
    return fixed & (varied and people >= FEW_TASKS)


def _log_variety(levels: Sequence[np.ndarray], profiles: np.ndarray) -> float:
    """Minus the log of the chance that two tasks of independent profiles are the same."""
    real = np.logical_or.reduce([codes >= 0 for codes in levels])
    shares = np.bincount(profiles[real]) / real.sum()
    shown = max(1, round(real.sum() / len(real)))
    variety = -shown * math.log(shares @ shares) - math.lgamma(shown + 1)
    for labels in (codes for codes in levels if codes.max() < codes.shape[1] and never_ties(codes)):
        # Each place of such a factor, as of a label, has only its own profiles to draw from.
        counts = [np.bincount(profiles[labels == label]) for label in np.unique(labels[labels >= 0])]
        if (labels[real] >= 0).all():
            variety = min(variety, sum(math.log(own.sum() ** 2 / (own @ own)) for own in counts))
    return variety


def _possible_tasks(levels: Sequence[np.ndarray]) -> int:
    """Roughly how many tasks there can be with these sizes, hidden factors, and levels that never tie."""
    sizes = [int(np.count_nonzero(np.bincount(codes[codes >= 0]))) for codes in levels]
    apart = [never_ties(codes) for codes in levels]
    places = np.column_stack([(codes >= 0).sum(axis=1) for codes in levels])
    total = 0
    for shape in places[np.unique(row_keys(list(places.T)), return_index=True)[1]].tolist():
        ways = (math.perm(n, k) if no else n**k for n, k, no in zip(sizes, shape, apart, strict=True))
        total += math.prod(ways) // math.factorial(max(shape))
    return max(total, 1)


def _dealt(items: np.ndarray, respondent: np.ndarray) -> bool:
    """Whether respondents meet the same item twice far less often than they would by random draws."""
    shares = np.bincount(items) / len(items)
    expected = equal_pairs(respondent) * (shares @ shares)
    return bool(expected > _LEAST_COLLISIONS and equal_pairs(respondent, items) < expected / 2)


def recur_unevenly(levels: Sequence[np.ndarray], respondent: np.ndarray) -> bool:
    """Whether many tasks occur once, while people often meet the others again. No questionnaire does that."""
    tasks = task_keys(profile_keys(levels))
    first_times = row_keys([respondent, tasks]).max() + 1
    return bool(np.mean(np.bincount(tasks) == 1) > _ONCE and first_times < _FIRST_TIMES * len(tasks))


def distinct_if_cards(levels: Sequence[np.ndarray], rater: np.ndarray | None) -> np.ndarray | None:
    """One copy of each of the ``[profile]`` levels, if they come from a small set of cards.

    Random draws under a restriction also repeat few profiles. But there some factor can nearly always
    change by itself, which in a fraction of a factorial none can, and people meet the same profile twice.
    `rater` is each profile's respondent, where profiles are judged singly.
    """
    keys = row_keys(levels)
    _, first, copies = np.unique(keys, return_index=True, return_counts=True)
    if _COPIES * len(first) > len(keys):
        return None
    cards = [codes[first] for codes in levels]
    is_fraction = 2 * len(first) <= math.prod(len(np.unique(codes[codes >= 0])) for codes in cards)
    if rater is not None and _dealt(keys, rater):
        found = is_fraction or len(cards) <= 2 or not _restricted_factorial(cards)
    else:
        all_seen = np.mean(copies == 1) < SOME
        found = is_fraction and all_seen and len(cards) > 2 and not _has_free_factor(cards, copies)
    return np.sort(first) if found else None


def _has_free_factor(cards: list[np.ndarray], copies: np.ndarray) -> bool:
    for f in range(len(cards)):
        rest = row_keys(cards[:f] + cards[f + 1 :])
        if np.average(np.bincount(rest)[rest] > 1, weights=copies) > 1 - SPARSE:
            return True
    return False


def _restricted_factorial(cards: list[np.ndarray]) -> bool:
    """Whether the cards are all the profiles there are, less exactly those with certain pairs of levels."""
    codes = [np.unique(column, return_inverse=True)[1] for column in cards]
    possible = np.ones([column.max() + 1 for column in codes], dtype=bool)
    shown = np.zeros_like(possible)
    shown[tuple(codes)] = True
    for others in itertools.combinations(range(shown.ndim), shown.ndim - 2):
        possible &= shown.any(axis=others, keepdims=True)
    return bool((possible == shown).all() and not shown.all())
