"""`tune`: choosing the penalty's strength by cross-validation over respondents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespolicy._errors import (
    InputError,
    WarningRecord,
    quoted,
    require_choice,
    require_count,
    require_positive,
    require_prob,
    warn_all,
)
from bayespolicy.data.amounts import Budget, Margin
from bayespolicy.data.conjoint import Conjoint, require_conjoint
from bayespolicy.data.design import space_of
from bayespolicy.data.products import WithNone
from bayespolicy.data.restrictions import Forbidden
from bayespolicy.data.space import Distribution
from bayespolicy.models.protocol import Model
from bayespolicy.policy.penalties import KL, Penalty, at_strength, usual_strength
from bayespolicy.quantities.arguments import refusing
from bayespolicy.questions.constraints import Constraints
from bayespolicy.questions.game import Game
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.market import Market, Opponent
from bayespolicy.questions.people import People, Population
from bayespolicy.questions.question import outcome_sd
from bayespolicy.validation.cross_fitting import NOT_IN_FOLDS, few_tasks, fit_options, interval_columns
from bayespolicy.validation.folds import Folds, aim_of, learn_in_folds
from bayespolicy.validation.held_out import ADVANTAGE, GAIN, VALUE, HeldOut

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STRENGTHS = 20
_REACH = (0.1, 20)  # of the grid, as multiples of its centre


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune` returns.

    Attributes
    ----------
    penalty : KL or L2
        The chosen penalty, for `optimize` or `minimax`.
    warnings : tuple of str

    Examples
    --------
    >>> import bayespolicy as bp
    >>> tuning = bp.tune(bp.datasets.candidates(), strengths=[0.05, 0.5], folds=3)
    >>> tuning.summary()["chosen"].tolist()
    [True, False]
    """

    penalty: Penalty
    warnings: tuple[WarningRecord, ...]
    _tables: Mapping[str, pd.DataFrame] = field(kw_only=True)

    def summary(self, quantity: str = "value") -> pd.DataFrame:
        """The path, with one row for each strength.

        Parameters
        ----------
        quantity
            ``"value"``: the doubly robust value, gain and ``ess`` as in `cross_fit`, the ``model``'s own
            claim, and which row is ``chosen``. A game adds ``advantage``: the sum of what each player gains
            by playing its policy and not its reference. ``"policy"``: the folds' mean policy.
        """
        require_choice("quantity", quantity, self._tables)
        return self._tables[quantity].copy()

    def plot(self) -> "Figure":
        """The held-out value, the effective sample size and the policy along the path."""
        from bayespolicy.display.tuning import plot_tuning

        return plot_tuning(self._tables["value"], self._tables["policy"], self.penalty.kind)

    def __repr__(self) -> str:
        table = self._tables["value"]
        row = table[table["chosen"]].iloc[0]
        lines = [
            f"Tuning: {self.penalty}, of {len(table)} from {table.index[0]:g} to {table.index[-1]:g}",
            f"  held-out value {row['estimate']:.4g} (se {row['se']:.2g}), {row['ess']:,.0f} effective tasks",
        ]
        return "\n".join([*lines, *(f"  Warning: {warning}" for warning in self.warnings)])


@refusing(NOT_IN_FOLDS)
def tune(
    data: Conjoint,
    model: Model | None = None,
    penalty: type[Penalty] | Penalty | None = None,
    *,
    strengths: int | Sequence[float] | None = None,
    game: Game | None = None,
    opponent: Opponent | None = None,
    allow: Mapping[str, Any] | None = None,
    among: Mapping[str, Any] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    with_none: WithNone = None,
    margin: Margin | None = None,
    budget: Budget | None = None,
    forbid: Forbidden = (),
    reference: Distribution | None = None,
    folds: int = 5,
    seed: int = 0,
    fitting: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    progress: bool = True,
) -> Tuning:
    """Choose the strength whose held-out value has the highest lower confidence bound.

    The mean alone would prefer the weakest penalty, whose value the study can least confirm. In a game
    the bound is on what the two players together gain by leaving their references.

    Parameters
    ----------
    penalty
        The kind: ``bp.KL`` (the default) or ``bp.L2``. One with a strength, such as ``bp.L2(0.2)``, also
        centres the grid, or joins a list of `strengths`.
    strengths
        The strengths to try, or how many. By default 20, evenly spaced in the logarithm from a tenth of
        the centre to twenty times it. The centre is a tenth of the outcome's standard deviation for KL,
        and twice that for L2. With a `margin`, it is multiplied by the root mean square margin.
    opponent, allow, among, population, respondents, with_none, margin, budget, forbid, reference
        As in `cross_fit`.
    data, model, game, folds, seed, fitting, progress
        As in `cross_fit`. Each fold is fitted once.
    prob
        The probability of the two-sided interval whose lower end is the criterion.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.tune(bp.datasets.candidates(), strengths=[0.0001, 0.05, 5], folds=3).penalty
    KL(0.05)
    """
    require_conjoint(data)
    people = People(among, population=population, respondents=respondents)
    market = Market.of(data.design, opponent, with_none, margin)
    goal = Goal(people, market, Constraints(allow, forbid, reference, budget))
    penalties = _penalties(penalty, strengths, outcome_sd(data) * goal.scale(data.design))
    prob = require_prob(prob)
    aim = aim_of(game, goal)
    found = learn_in_folds(data, model, penalties, aim, folds, seed, fit_options(fitting, "model"), progress)
    table = _path(found, game is not None, prob)
    criterion, gain = ("low", "gain") if game is None else ("advantage_low", "advantage")
    bounds = table[criterion].to_numpy()
    best = len(bounds) - 1 - int(np.argmax(bounds[::-1]))  # of those that tie, the most cautious
    table["chosen"] = np.arange(len(table)) == best
    row = table.iloc[best]
    warnings = found.warnings + few_tasks(row["ess"], penalties[best])
    if row[f"{gain}_low"] <= 0:
        text = (
            f"At the chosen {penalties[best]} the held-out {gain} is {row[gain]:.2g}, with standard error "
            f"{row[f'{gain}_se']:.2g}: the study does not show that the policy beats the reference."
        )
        warnings.append(WarningRecord("no_held_out_gain", text))
    elif best == 0 and len(bounds) > 3 and bounds[0] - bounds[1] > row[f"{gain}_se"] / 2:
        text = f"The bound is still rising at the weakest penalty, {penalties[0]}. Try smaller `strengths`."
        warnings.append(WarningRecord("strengths_too_large", text))
    warn_all(warnings)
    policy = _policies(found, game).set_axis(table.index)
    return Tuning(penalties[best], tuple(warnings), _tables={"value": table, "policy": policy})


def _penalties(penalty: Any, strengths: Any, unit: float) -> list[Penalty]:
    kind = KL if penalty is None else penalty
    is_class = isinstance(kind, type) and issubclass(kind, Penalty)
    example = kind(1.0) if is_class else kind
    if not isinstance(example, Penalty) or example.strength is None:
        raise InputError(
            f"`tune` chooses a strength, so `penalty` must be bp.KL or bp.L2, not {quoted(penalty)}."
        )
    given = [] if is_class else [example.strength]
    if isinstance(strengths, Integral | None):
        centre = usual_strength(example) * unit if is_class else example.strength
        count = _STRENGTHS if strengths is None else require_count("strengths", strengths, 2)
        tried = {float(f"{strength:.3g}") for strength in centre * np.geomspace(*_REACH, count)}
    elif np.ndim(strengths) == 1 and len(strengths):
        tried = {require_positive("strengths", strength) for strength in [*strengths, *given]}
    else:
        raise InputError(
            f"`strengths` must be a list of strengths, or how many to try, not {quoted(strengths)}."
        )
    return [at_strength(example, strength) for strength in sorted(tried)]


def _path(found: Folds, is_game: bool, prob: float) -> pd.DataFrame:
    contrasts = {"": VALUE, "gain": GAIN} | ({"advantage": ADVANTAGE} if is_game else {})
    rows = []
    for learned in found.learned:
        held = {name: HeldOut(found.sample, learned, contrast) for name, contrast in contrasts.items()}
        row: dict[str, float] = {}
        for name, each in held.items():
            columns = interval_columns(name, [each.doubly_robust()], found.sample, prob)
            row |= {column: values.item() for column, values in columns.items()}
        rows.append(row | {"ess": held[""].effective_tasks(), "model": held[""].model()})
    return pd.DataFrame(rows, pd.Index([learned[0].strength for learned in found.learned], name="strength"))


def _policies(found: Folds, game: Game | None) -> pd.DataFrame:
    design = found.sample.design
    cells = np.array([[one.policies for one in learned] for learned in found.learned]).mean(axis=1)
    owners = [()] if game is None else [(game.first.name,), (game.second.name,)]
    columns = pd.MultiIndex.from_tuples(
        [(*owner, *label) for owner in owners for label in design.labels],
        names=["player", "factor", "level"][game is None :],
    )
    return pd.DataFrame((cells @ space_of(design).cell_levels).reshape(len(cells), -1), columns=columns)
