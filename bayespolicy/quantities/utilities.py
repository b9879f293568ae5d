"""People's utilities for each level, and the importance of each factor to them.

A level's utility is the mean of ``u(level, rest)`` over the rest of a profile, drawn from the design whatever
the level, less the mean of those over its factor. If ``u`` has no more than pairs, and every factor
applies to every label, that mean is exact from the anchor ``a`` and the rests that differ from it in one
level ``m``, whose probability is ``p_m``::

    u(l, a) + Σ_m p_m (u(l, a with m) − u(l, a))

In a labelled study each label has such means. A level's utility is then its term in their additive fit, by
label and level, in which a category that a label never had counts for next to nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, require_prob
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import NOT_SHOWN
from bayespolicy.effects.marginal import row_index
from bayespolicy.inference.fit import Fit
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Predictions
from bayespolicy.programs.program import Params
from bayespolicy.programs.structure import probes
from bayespolicy.quantities.groups import for_people
from bayespolicy.quantities.profile_sets import count_profiles, weighted_profiles
from bayespolicy.questions.people import People, Population
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import estimate
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.functions import SIZES, SampleAverage
from bayespolicy.uncertainty.population import Respondents, Sample
from bayespolicy.uncertainty.surfaces import Surface

EACH = "respondent"  # as `by`: a row for each of them
_UNSEEN = 1e-6  # the weight of such a category: enough to place levels that no label links
_ROUNDING = 1e-9
_INDIFFERENT = 1e-12  # the sum of ranges under which a person has no importances


def utilities(
    fit: Fit,
    *,
    by: str | Sequence[str] | None = None,
    among: Mapping[str, Any] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """Each level's utility, or part-worth, averaged over people, with both intervals.

    It is the mean over the design's other factors, centred within its own. A numeric factor has one for each
    of its levels. In a labelled study, only the labels to which a factor applies count for it, each with its
    own levels of the rest. Categories are compared within the labels that had them. Labels themselves are
    compared at the same levels: the numbers of all labels together, and the categories that all had.
    A level that the design never draws, such as one that only a status quo has, is left out.

    Parameters
    ----------
    fit
        A fit of any model in which a profile has a utility.
    by
        As in `optimize`, or ``"respondent"`` for each respondent's own. That implies ``respondents="known"``,
        and the table then holds their ids.
    among, population, respondents
        As in `optimize`.
    prob
        The probability of the intervals.
    progress
        Say what a long step is doing.

    Returns
    -------
    DataFrame
        The columns of `Result.summary`, indexed by ``(factor, level)``, after any ``group`` or
        ``respondent``. `plot_effects` draws it.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), bp.models.Logit(groups="voter"), draws=200)
    >>> bool(bp.utilities(fit, by="voter").loc[("Red", "party", "Red"), "delta_low"] > 0)
    True
    """
    return _table("utilities", fit, People(among, by, None, population, respondents), prob, progress)


def importance(
    fit: Fit,
    *,
    by: str | Sequence[str] | None = None,
    among: Mapping[str, Any] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """The range of a person's utilities in each factor, as a share of all their ranges, averaged over people.

    The arguments are those of `utilities`, and the table is indexed by factor. A range depends on the levels
    that the study showed. It is never below 0, so an interval cannot show that a factor does not matter.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.importance(bp.fit(bp.datasets.candidates(), draws=200))["estimate"].sum().round(6).item()
    1.0
    """
    return _table("importance", fit, People(among, by, None, population, respondents), prob, progress)


def _table(name: str, fit: Fit, people: People, prob: float, progress: bool) -> EstimateTable:
    require_prob(prob)
    each = EACH in people.splitters
    if each and (people.by != EACH or people.population is not None):
        raise InputError(
            f"by={EACH!r} gives each one's own figures. Leave out other groups and `population`."
        )
    shares = name == "importance"

    def table(fitted: Fitted, group: People) -> EstimateTable:
        if not fitted.structure.utility:
            raise InputError(
                "The model has no utility: a profile's chances depend on its place or on what it meets, or "
                "the link is not the logit's. `marginal_means` gives its effects on the outcome."
            )
        design = fitted.data.design
        voters = Respondents(fitted, [group.electorate(fitted)])
        answer = estimate(_Worths(voters, shares, each), f"Averaging the {name}", progress)
        levels = row_index(design.labels)[space_of(design).marginals > 0]
        index = pd.Index(design.factors, name="factor") if shares else levels.remove_unused_levels()
        found = answer.estimates
        if each:
            found, index = _by_respondent(voters, found, index, shares)
        summary = summary_of(found, index, prob, shares)
        return reported(summary, found, name, prob, answer.warnings, integration_error=answer.check.error)

    return for_people(fit, replace(people, by=None, respondents="known") if each else people, table)


def _by_respondent(
    people: Respondents, found: Estimates, index: pd.Index, shares: bool
) -> tuple[Estimates, pd.Index]:
    """From ``[row, entry]`` estimates. One whose covariates change between tasks has several rows."""
    data = people.fit.data
    (electorate,) = people.electorates
    if not electorate.classes.all():
        raise InputError(f"With by={EACH!r}, `among` cannot name a latent class. Use `Fit.membership`.")
    tasks = np.flatnonzero(electorate.weights)
    kept, respondent = np.unique(data.tasks.respondent[tasks], return_inverse=True)
    places = (respondent, people.rows.of_frame[tasks])
    means = sparse.csr_array(
        (1 / np.bincount(respondent)[respondent], places), (len(kept), len(found) // len(index))
    )
    found = found.linear(sparse.kron(means, sparse.eye_array(len(index))))
    if shares:
        indifferent = found.value.reshape(len(kept), -1).sum(axis=1) == 0
        found = found.scaled(np.where(indifferent, np.nan, 1).repeat(len(index)))
    keys = pd.merge(pd.DataFrame({EACH: data.respondent_ids[kept]}), index.to_frame(index=False), how="cross")
    return found, pd.MultiIndex.from_frame(keys)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WorthSurface(Surface):
    """Its ``worth[1 or row, level or factor]`` is for the population, or for `each` of its rows."""

    profiles: Array  # [profile, factor]
    part: Array  # [profile]: the level in a label that it counts towards
    weights: Array  # [profile], with a sum of 1 for each part
    pooling: Array  # [part, level]
    shares: bool = field(metadata={"static": True})  # importances, in place of utilities
    each: bool = field(metadata={"static": True})

    def outputs(self, predictions: Predictions) -> Array:
        return predictions["worth"].ravel()

    def _predict(self, params: Params) -> Predictions:
        design = self.program.design
        utility, _ = self._utilities(params, self.profiles)
        means = jax.ops.segment_sum((utility * self.weights).T, self.part, len(self.pooling)).T @ self.pooling
        kept = space_of(design).marginals > 0
        if self.shares:
            kept &= [label != NOT_SHOWN for _, label in design.labels]
        factors = jnp.split(
            means[:, kept], np.cumsum(kept)[np.array(design.offsets[1:-1], dtype=int) - 1], axis=1
        )
        if self.shares:
            worth = _as_shares(jnp.stack([jnp.ptp(own, axis=1) for own in factors], axis=1))
        else:
            worth = jnp.hstack([own - own.mean(axis=1, keepdims=True) for own in factors])
        population = self.population
        if not self.each:
            mean = population.weights(self.program, params) @ worth
            return {"worth": _as_shares(mean) if self.shares else mean}
        by_class = worth.reshape(-1, self.program.n_classes, worth.shape[1])[population.types]
        if not self.program.discrete:
            return {"worth": by_class[:, 0]}
        chances = self.program.class_probabilities(params, population.rows)
        return {"worth": jnp.einsum("rc,rcw->rw", chances, by_class)}

    def _n_tasks(self) -> int:
        return len(self.profiles)


def _as_shares(ranges: Array) -> Array:
    """Rows that sum to 1, or to 0 for those to whom no factor matters."""
    total = ranges.sum(axis=1, keepdims=True)
    return ranges / jnp.where(total > _INDIFFERENT, total, jnp.inf)


def _seen(design: Design) -> np.ndarray:
    """``[label, level]``: False for a category that some labels had, and this one had not."""
    space = space_of(design)
    had = space.assigned.cells @ space.cell_levels > 0
    factor = np.repeat(np.arange(len(design.sizes)), design.sizes)
    exempt = np.array([name == design.labelled_by or name in design.numeric for name, _ in design.labels])
    return np.asarray(had | exempt | ~space.applies[:, factor])


def _beside_label(design: Design, factor: int, label: int) -> np.ndarray:
    """The cells that a label meets: those of all labels, so that its utility leaves theirs out.

    Of a block's categories, it meets only those that every label had, if there are any.
    """
    space = space_of(design)
    cells = space.cell_probabilities * ~space.cell_slots[:, len(design.labels) :].any(axis=1)
    cells[space.block_of(factor).span] = np.eye(len(space.applies))[label]
    in_block = space.cell_blocks @ space.cell_blocks.T
    common = cells * (space.cell_levels @ ~_seen(design)[space.assigned.shares > 0].all(axis=0) == 0)
    cells = np.where(common @ in_block > 0, common, cells)
    return np.asarray(cells / (cells @ in_block))


def _pooling(shares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """``[label and level, level]``: the levels' terms in a weighted additive fit to a table of means."""
    labels, levels = seen.shape
    terms = np.hstack([np.tile(np.eye(levels), (labels, 1)), np.eye(labels).repeat(levels, axis=0)])
    root = np.sqrt(shares[:, None] * np.where(seen, 1, _UNSEEN)).ravel()
    return np.asarray(np.linalg.pinv(root[:, None] * terms, _ROUNDING)[:levels] * root).T


class _Worths(SampleAverage):
    first = SIZES[1]

    def __init__(self, respondents: Respondents, shares: bool, each: bool) -> None:
        super().__init__(respondents)
        self.shares = shares
        self.each = each
        # A pair that only some labels have is an interaction of three.
        self.pairs = self.fit.structure.pairs if space_of(self.fit.data.design).applies.all() else None

    def samples_profiles(self, size: int) -> bool:
        design = self.fit.data.design
        return self.pairs is None and count_profiles(design, space_of(design).cell_probabilities) > size

    def predictions(self, sample: Sample) -> Surface:
        design = self.fit.data.design
        space = space_of(design)
        parts: list[tuple[np.ndarray, ...]] = []
        pooling = []
        had = _seen(design)
        for f, size in enumerate(design.sizes):
            if f == space.label:
                rests = [self._rests(f, _beside_label(design, f, label), sample) for label in range(size)]
                pooling.append(np.eye(size))
            else:
                shares = space.assigned.shares * space.applies[:, f]
                own = [self._rests(f, cells, sample) for cells in space.assigned.cells[shares > 0]]
                rests = [each for each in own for _ in range(size)]
                seen = had[shares > 0, design.offsets[f] : design.offsets[f + 1]]
                pooling.append(_pooling(shares[shares > 0], seen))
            for place, (rest, weights) in enumerate(rests):
                profiles = np.where(np.arange(len(design.sizes)) == f, place % size, rest).astype(np.int32)
                parts.append((profiles, np.full(len(rest), len(parts)), weights))
        population = (self.respondents.sample(SIZES[-1]) if self.each else sample).population
        profiles, part, weights = map(np.concatenate, zip(*parts, strict=True))
        arrays = (profiles, part, weights, block_diag(*pooling))
        return _WorthSurface(self.fit.program, population, *arrays, self.shares, self.each)

    def _rests(self, factor: int, cells: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """``[rest, factor]`` levels, and weights that give a mean over all the factors but one."""
        design = self.fit.data.design
        if self.pairs is None:
            levels, weights = weighted_profiles(design, cells, sample.size, (self.fit.seed, 6, sample.stream))
            return levels[:, 0], weights
        plan = probes(design)
        chances = np.bincount(plan.single_index, cells @ space_of(design).cell_levels)[1:]
        moved = (plan.singles[1:, factor] == 0) & (self.pairs != "none")
        return plan.singles[np.append(True, moved)], np.append(1 - chances[moved].sum(), chances[moved])
