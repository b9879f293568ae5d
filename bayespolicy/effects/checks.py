"""Checks of a study before any model: frequencies, balance, position and carry-over effects.

Each is a generalised score test. With residuals ``e`` under the null hypothesis, the centred columns ``z``
that it leaves out, and respondent ``g``'s sum ``s_g = Σ z e``::

    T = (Σ_g s_g)′ (Σ_g s_g s_g′)⁻ (Σ_g s_g)   ~   χ² on the rank of the middle matrix

Holm's adjustment of the ``i``-th smallest of ``m`` p-values is ``min(1, max_{j ≤ i} (m − j + 1) p_(j))``.

References
----------
Boos (1992). On generalized score tests. The American Statistician 46(4), 327-333.

Holm (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of Statistics 6(2),
65-70.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespolicy.data.conjoint import Conjoint, as_shown, randomised, require_conjoint
from bayespolicy.data.design import space_of
from bayespolicy.data.tasks import labels_keep_their_places, outcome_kind
from bayespolicy.effects.clustered import SINGULAR
from bayespolicy.effects.marginal import row_index
from bayespolicy.effects.profiles import ProfileRows, indicators
from bayespolicy.effects.reliability import Repeats
from bayespolicy.readers.inferring.design_type import DesignType, design_type
from bayespolicy.readers.inferring.evidence import Statistic

_SIGNIFICANCE = 0.05
_MOST_CATEGORIES = 20  # the rarest categories of a covariate, and the last tasks, are pooled past this
_ANY = "(any)"

Tests = Iterator[tuple[tuple[str, str], Statistic]]


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `check` found. Print it for a summary.

    The three tables of tests are indexed by ``(against, factor)``, and have ``statistic``, ``df``, ``p``
    and ``p_adjusted``, which allows for all the tests in that table (Holm).

    Attributes
    ----------
    data : Conjoint
    design_kind : str
        How the profiles came about, in words: independent draws, levels that never tie within a task, a
        fixed or blocked design, a fixed set of cards, or tiers.
    frequencies : DataFrame
        Each level's ``count``, ``share``, and the share ``expected`` under the design.
    balance : DataFrame
        Whether a factor's levels go with a covariate, which randomisation rules out.
    sides : DataFrame
        The share of choices that each position won where it was offered, with a 95% interval. In a ranking,
        the share of the others that it beat. Empty for ratings.
    position : DataFrame
        Whether some side wins more often (the row ``"(any)"``), and whether effects differ by side.
    carryover : DataFrame
        Whether a factor's effects differ by the task's number, and whether its levels in the previous
        task bear on the outcome.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.check(bp.datasets.candidates()).frequencies.columns.tolist()
    ['count', 'share', 'expected']
    """

    data: Conjoint
    frequencies: pd.DataFrame
    balance: pd.DataFrame
    sides: pd.DataFrame
    position: pd.DataFrame
    carryover: pd.DataFrame

    @property
    def design_kind(self) -> str:
        """How the profiles came about, in words."""
        return design_type(self.data).description

    def __repr__(self) -> str:
        design = design_type(self.data)
        lines = [repr(self.data), "", f"Kind of design: {design.description}.", *_consequences(design), ""]
        lines += ["Level frequencies", "     count  share  expected"]
        for factor, table in self.frequencies.groupby(level="factor", sort=False):
            lines.append(f"  {factor}")
            lines += [
                f"{count:>10,}  {share:.3f}     {expected:.3f}  {level}"
                for (_, level), count, share, expected in table.itertuples()
            ]
        lines += ["", *_verdict("Balance", self.balance, "The study has no covariates."), ""]
        lines += _verdict("Position", self.position, "Each task has one profile, or each label one place.")
        lines += [
            f"  side {side}{_holder(self.data, side - 1)} won {share:.3f} ({low:.3f} to {high:.3f})"
            for side, share, _, low, high in self.sides.itertuples()
        ]
        lines += ["", *_verdict("Carry-over", self.carryover, "Nobody did two random tasks.")]
        lines += _agreement(self.data)
        if design.fixed:
            lines.append(
                "\nThe study repeats a few fixed tasks, so sides and task numbers go with the profiles "
                "shown, and these tests may flag only that."
            )
        return "\n".join(lines)


def check(data: Conjoint) -> Check:
    """Check a study's randomisation, and the assumptions under which its tasks can be pooled.

    The tests are score tests, clustered by respondent and unweighted.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> found = bp.check(bp.datasets.candidates())
    >>> bool((found.balance["p_adjusted"] > 0.05).all())
    True
    """
    require_conjoint(data)
    profiles = ProfileRows.of(data, weighted=False)
    design = data.design
    counts = indicators(list(profiles.levels.T), design.sizes).sum(axis=0).astype(int)
    shown = np.repeat((profiles.levels >= 0).sum(axis=0), design.sizes)
    frequencies = pd.DataFrame(
        {
            "count": counts,
            "share": counts / np.where(shown > 0, shown, np.nan),
            "expected": space_of(design).marginals,
        },
        row_index(design.labels),
    )
    balance = _table(_balance(data, profiles))
    position = _table(_position(data, profiles))
    return Check(data, frequencies, balance, _sides(data), position, _table(_carryover(data, profiles)))


def _consequences(design: DesignType) -> list[str]:
    lines = []
    if design.dependent_rivals:
        lines.append("A difference of means is not the AMCE here, so `amce` uses a conditional logit.")
    if design.fixed:
        lines.append("Effects from data assume that factors do not interact.")
    if design.observed:
        lines.append("Unless the levels were assigned at random, no effect is known to be causal.")
    if design.tiers:
        lines.append("Two levels can be compared only where the other factors allow both.")
    return [f"  {line}" for line in lines]


def _agreement(data: Conjoint) -> list[str]:
    if not outcome_kind(data.tasks).is_pair or outcome_kind(data.tasks).is_shared_out:
        return []
    compared, agreed = (counts.sum() for counts in Repeats.of(data))
    if not compared:
        return []
    return [
        "",
        f"Repeated tasks: the same profile won again in {agreed / compared:.1%} of {compared:,.0f}. "
        "`reliability=True` corrects effects for the answers that flip.",
    ]


def _verdict(title: str, table: pd.DataFrame, if_empty: str) -> list[str]:
    if table.empty:
        return [f"{title}: not tested. {if_empty}"]
    done = int(table["p"].notna().sum())
    if not done:
        return [f"{title}: not tested. There are too few respondents, or nothing varies."]
    flagged = table[table["p_adjusted"] < _SIGNIFICANCE]
    lines = [
        f"{title}: {len(flagged) or 'none'} of {done} tests significant at {_SIGNIFICANCE}, allowing for "
        "their number."
    ]
    for (against, factor), p in flagged["p_adjusted"].items():
        subject = "the share won" if factor == _ANY else repr(factor)
        lines.append(f"  ! {subject} against {against} (adjusted p = {p:.2g})")
    return lines


def _table(tests: Tests) -> pd.DataFrame:
    found = dict(tests)
    index = pd.MultiIndex.from_arrays(
        [[key[i] for key in found] for i in (0, 1)], names=["against", "factor"]
    )
    p = np.array([test.p if test.df else np.nan for test in found.values()])
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    columns = {"statistic": [t.value for t in found.values()], "df": [int(t.df) for t in found.values()]}
    return pd.DataFrame({**columns, "p": p, "p_adjusted": adjusted}, index)


def _score_test(profiles: ProfileRows, values: np.ndarray, *codes: np.ndarray) -> Statistic:
    """Whether `values` is uncorrelated with the product of the centred indicators of each of `codes`."""
    shown = np.logical_and.reduce([code >= 0 for code in codes])
    if not shown.all():
        return _score_test(profiles.take(shown), values[shown], *(code[shown] for code in codes))
    if not len(values):
        return Statistic(np.nan, 0)
    key = np.zeros(len(values), dtype=np.intp)
    centring: np.ndarray = np.ones((1, 1))
    for code in codes:
        counts = np.bincount(code)
        key = key * len(counts) + code
        centring = np.kron(centring, (np.eye(len(counts)) - counts[:, None] / len(code))[counts > 0][1:])
    if not len(centring):
        return Statistic(np.nan, 0)
    sums = profiles.by_respondent(indicators([key], [centring.shape[1]]), values)
    total = centring @ sums.sum(axis=0)
    eigenvalues, vectors = np.linalg.eigh(centring @ (sums.T @ sums).toarray() @ centring.T)
    kept = eigenvalues > SINGULAR * max(eigenvalues[-1], values @ values / len(values))
    # With few respondents for each degree of freedom, the statistic could not reach significance.
    if not kept.any() or np.count_nonzero(np.bincount(profiles.respondent)) < 2 * kept.sum():
        return Statistic(np.nan, 0)
    return Statistic(float(((total @ vectors[:, kept]) ** 2 / eigenvalues[kept]).sum()), int(kept.sum()))


def _residuals(profiles: ProfileRows, *groupings: np.ndarray) -> np.ndarray:
    """The outcome less its mean in each group, within each size of task: a larger one has smaller shares."""
    values = profiles.outcome
    sets = profiles.choice_sets()
    for codes in groupings:
        group = sets * (codes.max() + 2) + codes + 1
        values = values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]
    return values


def _balance(data: Conjoint, profiles: ProfileRows) -> Tests:
    for name, per_task in data.tasks.covariates.items():
        values = per_task[profiles.task]
        codes: list[np.ndarray] = []
        if name in data.tasks.categories:
            rank = np.argsort(np.argsort(-np.bincount(values), kind="stable"))
            codes = [rank[values].clip(max=_MOST_CATEGORIES - 1)]
            values = np.ones(len(values))
        elif np.nanmax(values) > np.nanmin(values):
            values = np.nan_to_num(values - np.nanmean(values))
        else:
            values = np.zeros(len(values))
        for f, factor in enumerate(data.design.factors):
            yield (name, factor), _score_test(profiles, values, profiles.levels[:, f], *codes)


def _effects_differ(data: Conjoint, profiles: ProfileRows, against: str, group: np.ndarray) -> Tests:
    for f, factor in enumerate(data.design.factors):
        residuals = _residuals(profiles, group, profiles.levels[:, f])
        yield (against, factor), _score_test(profiles, residuals, profiles.levels[:, f], group)


def _position(data: Conjoint, profiles: ProfileRows) -> Tests:
    if outcome_kind(data.tasks).compares and not labels_keep_their_places(data.tasks):
        yield (
            ("side", _ANY),
            _score_test(profiles, _residuals(profiles, np.zeros_like(profiles.side)), profiles.side),
        )
        yield from _effects_differ(data, profiles, "side", profiles.side)


def _carryover(data: Conjoint, profiles: ProfileRows) -> Tests:
    _, first, task = np.unique(profiles.task, return_index=True, return_inverse=True)
    respondent = profiles.respondent[first]
    number = pd.Series(respondent).groupby(respondent).cumcount().to_numpy()[task]
    if not number.any():
        return
    yield from _effects_differ(data, profiles, "task number", number.clip(max=_MOST_CATEGORIES - 1))
    order = np.argsort(respondent, kind="stable")
    previous = np.empty_like(order)
    previous[order] = np.roll(order, 1)
    row = np.full((len(first), data.n_alternatives), -1)
    row[task, profiles.side] = np.arange(len(task))
    before = row[previous[task], profiles.side]
    later = (number > 0) & (before >= 0)
    if later.any():
        following = profiles.take(later)
        residuals = _residuals(following, following.side)
        for factor, levels in zip(data.design.factors, profiles.levels[before[later]].T, strict=True):
            yield ("previous task", factor), _score_test(following, residuals, levels)


def _holder(data: Conjoint, side: int) -> str:
    """In brackets, any label or "none" that a side always holds. The reader may have reordered the sides."""
    design = data.design
    names = np.full(data.n_tasks, "", dtype=object)
    if design.labelled_by is not None:
        codes = data.tasks.levels[:, side, design.factor_index(design.labelled_by)]
        names = np.array(design.levels[design.labelled_by], dtype=object)[codes]
    held = set(np.where(data.tasks.is_none[:, side], '"none"', names)[data.tasks.available[:, side]])
    return f" ({held.pop()})" if len(held) == 1 and all(held) else ""


def _sides(data: Conjoint) -> pd.DataFrame:
    answers = as_shown(data)
    sides = np.flatnonzero(
        answers.available[randomised(data)[answers.rows]].any(axis=0) & outcome_kind(data.tasks).compares
    )
    offered = answers.available[:, sides] & randomised(data)[answers.rows, None]
    won = answers.outcomes[:, sides]
    share = (won * offered).sum(axis=0) / offered.sum(axis=0)
    respondent = data.tasks.respondent[answers.rows]
    squares = np.array(
        [(np.bincount(respondent, column) ** 2).sum() for column in (offered * (won - share)).T]
    )
    size = data.n_respondents
    se = np.sqrt(squares * (size / (size - 1) if size > 1 else np.nan)) / offered.sum(axis=0)
    half = ndtri(1 - _SIGNIFICANCE / 2) * se
    index = pd.Index(sides + 1, name="side")
    return pd.DataFrame({"estimate": share, "se": se, "low": share - half, "high": share + half}, index)
