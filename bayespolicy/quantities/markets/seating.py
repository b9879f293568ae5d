"""Running a program on a market, which need not have the shape of the study's tasks.

If the program has a utility, each product's is read off tasks in which it meets the market's first product,
and any number can compete. Otherwise the market itself is the task, and is run in every order that matters.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError
from bayespolicy.data.design import space_of
from bayespolicy.data.log import counted
from bayespolicy.data.products import Products
from bayespolicy.inference.fitted import Fitted
from bayespolicy.programs.program import Params, Program
from bayespolicy.programs.sizes import turns_suffice
from bayespolicy.questions.layouts import as_shown, resized, structure_of
from bayespolicy.uncertainty.surfaces import Surface

_MOST_ORDERED = 5  # products whose every order is run


class Seating(NamedTuple):
    """How to predict for markets of one size."""

    program: Program  # with the layout of the tasks that are run
    none: bool  # "none" competes too; or, where a task shows one profile, the utility 0 of the scale
    orders: tuple[tuple[int, ...], ...] = ()  # the products in each real place; empty if there is a utility

    @property
    def is_logit(self) -> bool:
        """Whether shares are the softmax of the products' own utilities."""
        return not self.orders and self.program.link == "logit"

    def meeting(self, status_quo: tuple[tuple[str, float], ...]) -> "Seating":
        """With one status quo for everybody, if `common_status_quo` has given one."""
        return self._replace(program=replace(self.program, status_quo=status_quo))


@dataclass(frozen=True)
class MarketSurface(Surface):
    """Predictions for some markets."""

    seating: Seating = field(metadata={"static": True})

    def _logits(self, params: Params, products: Products) -> Array:
        """``[order, agent, market, alternative]`` for ``[market, product]`` products, with "none" last."""
        markets, size = products.levels.shape[:2]
        layout = self.program.layout
        real = self.program.places
        none = layout.index(True) if True in layout else 1
        seats = self._seats(size)
        shown = np.zeros((len(seats), len(layout)), dtype=int)
        shown[:, real] = seats
        tasks = jax.tree.map(
            lambda x: x[:, shown].reshape(markets * len(seats), len(layout), x.shape[-1]), products
        )
        scores = self._scores(params, self.population.agents, *tasks)
        if scores.ndim == 2:
            scores = jnp.stack([scores - self.program.even, jnp.zeros_like(scores)], axis=-1)
        scores = scores.reshape(len(scores), markets, len(seats), -1)
        if self.seating.orders:
            places = np.column_stack([real[seats.argsort()], np.full(len(seats), none)])
            chosen = scores[:, :, np.arange(len(seats))[:, None], places[:, : size + self.seating.none]]
            return jnp.moveaxis(chosen, 2, 0)
        utility = scores - scores[..., real[-1] if len(real) > 1 else none, None]
        parts = [utility[..., real[: max(len(real) - 1, 1)]].reshape(len(scores), markets, -1)]
        parts = [utility[:, :, :1, real[-1]]] * (len(real) > 1) + parts
        own = jnp.concatenate(parts, axis=-1)[..., :size]
        return (jnp.concatenate([own, utility[:, :, :1, none]], axis=-1) if self.seating.none else own)[None]

    def _valued(self, products: Products, factor: str, values: Array) -> Products:
        """`Products.with_values`, for values that are traced. A product that shows none stays so."""
        design = self.program.design
        # As in `nearest`, a value midway between two levels has the lower.
        nudged = np.array(design.numeric[factor]) + 1e-9 * space_of(design).standardisation[factor][1]
        level = jnp.abs(values[..., None] - nudged).argmin(axis=-1).astype(jnp.int32)
        f = design.factor_index(factor)
        level = jnp.where(products.levels[..., f] < len(nudged), level, len(nudged))
        levels = jnp.asarray(products.levels).at[..., f].set(level)
        exact = jnp.asarray(products.exact).at[..., list(design.numeric).index(factor)].set(values)
        return Products(levels, exact)  # type: ignore[arg-type]

    def _shares(self, logits: Array, weights: Array) -> Array:
        """``[..., alternative]``: the means of ``[order, agent, ..., alternative]`` logits' outcomes."""
        if self.program.link == "logit":
            outcomes: Array = jax.nn.softmax(logits)
        else:  # a linear model has two alternatives
            outcomes = self.program.even + logits - logits[..., ::-1]
        return jnp.tensordot(weights[0], outcomes.mean(axis=0), 1)

    def _seats(self, size: int) -> np.ndarray:
        """``[task, place]``: which product sits where, in the tasks that are run for one market."""
        if self.seating.orders:
            return np.array(self.seating.orders)
        free = len(self.program.places) - 1
        if not free:
            return np.arange(size)[:, None]
        others = np.resize(np.arange(1, size), (max(-(-(size - 1) // free), 1), free))
        return np.pad(others, ((0, 0), (0, 1)))


def seating_for(fit: Fitted, size: int, none: bool, drawn_alike: bool = False) -> Seating:
    """For `size` products, or refuse. If all but the first are `drawn_alike`, their order cannot matter."""
    program = fit.program
    usual = (size, none) == (program.layout.count(False), True in program.layout)
    if not program.study_outcome.compares:
        return Seating(program, none=True)
    carries_over = fit.structure.utility and program.link == "logit" and none <= (True in program.layout)
    if (usual and fit.structure.utility) or (carries_over and program.model.has_one_form):
        return Seating(program, none)
    # A user's program may have a utility in the usual task, and yet treat the study's other tasks otherwise.
    if shown := as_shown(fit, size, none):
        if carries_over and structure_of(fit, shown).utility:
            return Seating(shown, none)
        return _ordered(fit, shown, none, drawn_alike)
    if nearest := as_shown(fit, size, True) or resized(fit, size, none):
        if program.link == "logit" and structure_of(fit, nearest).utility:
            return Seating(nearest, none)
        if size + none > 1:
            withheld = () if none else tuple(np.flatnonzero(nearest.layout).tolist())
            return _ordered(fit, replace(nearest, withheld=withheld), none, drawn_alike)
    if carries_over:
        return Seating(program, none)
    with_none = none and as_shown(fit, None, True)
    if with_none and program.link == "logit" and structure_of(fit, with_none).utility:
        return Seating(with_none, none)
    raise InputError(
        "The model has no utility on the logit scale, and its program runs only on tasks like the study's, "
        f"of {counted(program.layout.count(False), 'product')}{' and none' * (True in program.layout)}, and "
        f"this market has {size}{' and none' * none}. Give that many, or write the program for any number, "
        "with `tasks.is_none` and `models.observe`, or fit a model that has a utility, such as `Logit`."
    )


def duel_seating(fit: Fitted) -> Seating:
    """For two products that meet without "none". In a larger task, the other alternatives are unavailable."""
    program = fit.program
    if fit.structure.utility:
        return Seating(program, none=False)
    kept = np.flatnonzero(np.logical_not(program.layout))[:2]
    withheld = tuple(place for place in range(len(program.layout)) if place not in kept)
    return _ordered(fit, as_shown(fit, 2, False) or replace(program, withheld=withheld), none=False)


def _ordered(fit: Fitted, program: Program, none: bool, drawn_alike: bool = False) -> Seating:
    size = len(program.places)
    first = tuple(range(size))
    if structure_of(fit, program).symmetric:
        return Seating(program, none, (first,))
    if drawn_alike or (size >= _MOST_ORDERED and turns_suffice(program, fit.structure.trials, size)):
        return Seating(program, none, tuple(first[turn:] + first[:turn] for turn in range(size)))
    if size > _MOST_ORDERED:
        raise InputError(
            f"The model's predictions depend on the order of the products, and more than {_MOST_ORDERED} "
            "have too many orders to average over. Fit a model without position effects."
        )
    return Seating(program, none, tuple(itertools.permutations(first)))
