"""A fit's predictions on one surface, and any function of them: by draw, at the estimate, and linearised.

With a Gaussian, the estimate is the surface at the mode, and derivatives are pulled back to the parameters.
Without one, it is the mean surface over the draws, and derivatives are applied to each draw's departure from
that mean. Either way the outcome is an influence on the fit's `Basis`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import (
    MEMORY,
    Array,
    batch_size,
    finite_rows,
    in_traced_batches,
    joined,
    n_numbers,
    n_rows,
    repeated,
    take,
)
from bayespolicy._compile import compiled, traced_once
from bayespolicy._errors import InputError
from bayespolicy.data.frame import RESPONDENT
from bayespolicy.inference.fitted import PILOT, Fitted
from bayespolicy.policy.batches import map_rows
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import jacobian
from bayespolicy.policy.sensitivity import Pullback
from bayespolicy.programs.program import Params
from bayespolicy.uncertainty.estimates import centred
from bayespolicy.uncertainty.spread import with_spread
from bayespolicy.uncertainty.surfaces import Surface

KEPT = 2 * MEMORY  # numbers that may be kept from one pass over the draws to the next
CLOSE = 0.1  # in posterior standard deviations: an estimate this near the posterior mean is left alone
_SHARING = 500  # draws in a batch, when they share work
_PIECE = 8 * PILOT  # draws between reports of progress


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functional:
    """``function(context, predictions)`` gives some ``[output]`` numbers from one draw's predictions."""

    function: Callable[..., Array] = field(metadata={"static": True})
    context: Any
    footprint: int = field(default=0, metadata={"static": True})  # numbers that it holds beside the surface's

    def __call__(self, predictions: Predictions) -> Array:
        return self.function(self.context, predictions)

    def at(self, predictions: Predictions) -> np.ndarray:
        """Its outputs, for predictions on the host."""
        return np.array(compiled(_apply)(None, self, predictions))

    def by_weight(self, predictions: Predictions) -> np.ndarray:
        """``[output, electorate, agent]``: their derivatives by the respondents' weights."""
        return np.asarray(compiled(_by_weight, (2,))(self, predictions, batch_size(4 * self.footprint)))


class Predictor:
    """What both kinds of fit share: running a surface on their draws, in bounded memory."""

    # Whether outputs are to be linearised only once each draw has been averaged over its choices.
    integrates_first = False

    def __init__(self, fit: Fitted, surface: Surface, draws: Params, calls: int) -> None:
        """`calls` is about how many draws it will be run on."""
        self.fit = fit
        self.draws = draws
        self._fixed = dict(fit.posterior.fixed)
        self._calls = calls
        # Small batches stay in the cache. Large ones pay when draws share work, such as a fixed encoder's.
        self._batch = min(calls, batch_size(10 * surface.footprint))
        if self._batch < PILOT:  # the program is dear, so the pilot, or a few draws, should fill its batches
            self._batch = 2 ** (min(self._batch, n_rows(draws)).bit_length() - 1)
        if self._fixed:
            surface = replace(surface, chunk=128)
            self._batch = min(calls, batch_size(surface.footprint, _SHARING))
        self.surface = jax.device_put(surface)

    @property
    def pilot(self) -> "Predictor":
        """One whose estimate is quick to find, and good enough to choose a plan by."""
        raise NotImplementedError

    def part(self, number: int, count: int) -> "Predictor":
        """One of several that are as quick, and that stand on different draws if the estimate needs any."""
        return self

    @cached_property
    def estimate(self) -> Predictions:
        """The predictions at which the estimate is worked out."""
        return self._estimate()

    def influence(self, partials: Predictions, at: Predictions) -> np.ndarray:
        """``[output, ·]``, from the outputs' derivatives by prediction."""
        raise NotImplementedError

    def pullback(self, at: Predictions) -> Pullback:
        """`influence`, for derivatives that come in groups."""
        return Pullback(partial(self.influence, at=at), MEMORY // n_numbers(at))

    def at_estimate(self, functional: Functional, draws: np.ndarray | None = None) -> np.ndarray:
        """``[output]``. `draws` are its outputs in every draw, if those are at hand."""
        raise NotImplementedError

    def linearised(
        self, functional: Functional, draws: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`at_estimate`, and the influence of those outputs."""
        raise NotImplementedError

    def predict(self, draws: Params) -> Predictions:
        """The predictions of some draws."""
        batch = 1 if self._fixed and n_rows(draws) == 1 else self._batch  # padding shared work would be dear
        return map_rows(_predict, None, (self.surface, self._fixed), dict(draws), batch)

    def chunks(self) -> Iterator[Predictions]:
        """The predictions of its draws, in order, a bounded number at a time."""
        length = 50 * batch_size(100 * self._width, 20)
        if self._fixed:  # a batch that is not full repeats all the shared work for a few draws
            length = max(length // self._batch, 1) * self._batch
        return map(self.predict, _slices(self.draws, length))

    def outputs(self, functional: Functional, draws: Params, **by_draw: Any) -> np.ndarray:
        """``[draw, output]``. `by_draw` replaces fields of the surface, with one row for each draw."""
        return self.mapped(_outputs, (dict(draws), by_draw), functional)

    def applied(self, method: Callable[..., Any], draws: Params, *arguments: Array) -> Any:
        """``method(surface, draw, *arguments)`` for each draw. The arguments have a row for each."""
        return self.mapped(_applied, (dict(draws), *arguments), Functional(method, None))

    def mapped(self, kernel: Callable[..., Any], rows: Any, functional: Functional | None = None) -> Any:
        """``kernel(None, (surface, fixed parameters, functional), row)`` for each row."""
        footprint = self.surface.footprint + (functional.footprint if functional else 0)
        batch = min(self._calls, batch_size(4 * footprint, largest=PILOT))
        return map_rows(kernel, None, (self.surface, self._fixed, functional), rows, batch)

    def pieces(self, functional: Functional) -> Iterator[np.ndarray]:
        """The ``[draw, output]`` outputs of its draws, some at a time. One that fails is NaN throughout."""
        if self._predicts_apart:
            found = (self._over_chunk(_apply, functional, rows, functional) for rows in self.chunks())
        else:
            found = (self.outputs(functional, some) for some in _slices(self.draws, _PIECE))
        return (np.where(finite_rows(outputs)[:, None], outputs, np.nan) for outputs in found)

    def in_draws(self, functional: Functional) -> np.ndarray:
        """All the `pieces`."""
        return joined(self.pieces(functional))

    def _estimate(self) -> Predictions:
        raise NotImplementedError

    @property
    def _predicts_apart(self) -> bool:
        """Whether predictions are best made in batches of their own, and not together with their outputs."""
        return bool(self._fixed)

    @cached_property
    def _width(self) -> int:
        """The numbers that one draw predicts."""
        return n_numbers(jax.eval_shape(_predict_one, (self.surface, self._fixed), take(self.draws, 0)))

    def _over_chunk(self, kernel: Callable[..., Any], shared: Any, rows: Any, functional: Functional) -> Any:
        return map_rows(kernel, None, shared, rows, batch_size(8 * (self._width + functional.footprint)))


class ModePredictor(Predictor):
    """For a fit that has a Gaussian."""

    @property
    def pilot(self) -> Predictor:
        return self

    def influence(self, partials: Predictions, at: Predictions) -> np.ndarray:
        batch = _SHARING if self._fixed else batch_size(self.surface.footprint * 2, largest=256)
        kernel = compiled(_pull_back, (3, 4))
        return _side_by_side(kernel(self.surface, self._mode, partials, self._sites, batch))

    def at_estimate(self, functional: Functional, draws: np.ndarray | None = None) -> np.ndarray:
        if self._predicts_apart:
            return functional.at(self.estimate)
        return self.outputs(functional, self.fit.central)[0]

    def linearised(
        self, functional: Functional, draws: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        kernel = compiled(_linearised, (3, 4))
        batch = batch_size(4 * (self.surface.footprint + functional.footprint))
        value, parts = kernel(self.surface, self._mode, functional, self._sites, batch)
        return np.array(value), _side_by_side(parts)

    def _estimate(self) -> Predictions:
        return take(self.predict(self.fit.central), 0)

    @property
    def _mode(self) -> Params:
        return self._fixed | take(self.fit.central, 0)

    @property
    def _sites(self) -> tuple[str, ...]:
        return self.fit.posterior.gaussian.sites  # type: ignore[union-attr]


class MeanPredictor(Predictor):
    """For a fit that has only draws. It passes over them several times, so it keeps what it can."""

    @cached_property
    def pilot(self) -> Predictor:
        return MeanPredictor(self.fit, self.surface, self.fit.pilot, self._calls)

    def part(self, number: int, count: int) -> Predictor:
        rows = np.arange(number % n_rows(self.draws), n_rows(self.draws), count)[: PILOT // 2]
        return MeanPredictor(self.fit, self.surface, take(self.draws, rows), self._calls)

    def chunks(self) -> Iterator[Predictions]:
        return iter(self._kept) if self._keeps else super().chunks()

    def influence(self, partials: Predictions, at: Predictions) -> np.ndarray:
        def change(name: str, rows: np.ndarray) -> np.ndarray:
            axes = range(1, rows.ndim)
            return np.tensordot(partials[name], rows - at[name], (axes, axes))

        return centred(np.hstack([sum(map(change, chunk, chunk.values())) for chunk in self.chunks()]))

    def pullback(self, at: Predictions) -> Pullback:
        """Each group passes over all the draws, so the groups are larger."""
        return Pullback(partial(self.influence, at=at), 4 * MEMORY // n_numbers(at))

    def at_estimate(self, functional: Functional, draws: np.ndarray | None = None) -> np.ndarray:
        return functional.at(self.estimate)

    def linearised(
        self, functional: Functional, draws: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        shared = (functional, self.estimate)
        changes = joined(self._over_chunk(_change, shared, rows, functional) for rows in self.chunks())
        return functional.at(self.estimate), centred(changes.T)

    def _estimate(self) -> Predictions:
        totals: Predictions = {}
        count = 0
        for rows in self._finite():
            count += n_rows(rows)
            for name, values in rows.items():
                totals[name] = totals.get(name, 0) + values.sum(axis=0)
        return {name: total / count if count else total * np.nan for name, total in totals.items()}

    def _finite(self) -> Iterator[Predictions]:
        return (take(chunk, finite_rows(chunk)) for chunk in self.chunks())

    @property
    def _keeps(self) -> bool:
        return n_rows(self.draws) * self._width <= KEPT

    @cached_property
    def _kept(self) -> list[Predictions]:
        return list(super().chunks())

    @property
    def _predicts_apart(self) -> bool:
        return self._keeps or bool(self._fixed)


class RidgePredictor(MeanPredictor):
    """For draws that lie along a curved ridge, which a tangent would take for uncertainty.

    The data tie down the population's predictions, and not each latent class's or sampled respondent's, nor a
    lapse rate apart from the utilities. Those trade off against one another, and their means lie off the
    ridge. So a function's influence is its own change in each draw, and its estimate keeps to their mean.
    That also suits a prior, which is too wide for any tangent.
    """

    integrates_first = True

    def at_estimate(self, functional: Functional, draws: np.ndarray | None = None) -> np.ndarray:
        """The outputs of the mean predictions, if those are at hand and lie close to the draws' mean."""
        draws = self.in_draws(functional) if draws is None else draws
        usable = draws[finite_rows(draws)]
        if not len(usable):
            return draws[0]
        mean = usable.mean(axis=0)
        if not self._keeps or RESPONDENT in self.fit.frame.covariates:  # known respondents' is their mean
            return mean
        value = functional.at(self.estimate)
        return value if np.allclose(value, mean, 0, CLOSE * usable.std(axis=0) + 1e-12) else mean

    def linearised(
        self, functional: Functional, draws: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        draws = self.in_draws(functional) if draws is None else draws
        return self.at_estimate(functional, draws), centred(draws.T)

    def _estimate(self) -> Predictions:
        """The mean predictions, with the spread among sampled respondents that averaging took from them."""
        mean = super()._estimate()
        if not self.surface.program.n_noise or not finite_rows(repeated(mean, 1))[0]:
            return mean
        return with_spread(self.surface.population, mean, self._finite(), n_rows(self.draws))


def predictor_for(fit: Fitted, surface: Surface, for_draws: bool) -> Predictor:
    """The one that suits a fit. Unless it is `for_draws`, it is compiled to run at the estimate alone."""
    all_draws = max(fit.posterior.size, 50)
    if fit.posterior.gaussian is not None:
        return ModePredictor(fit, surface, fit.draws, all_draws if for_draws else 1)
    program = surface.program
    has_ridge = program.discrete or program.continuous or (surface.link and surface.link.learned)
    chosen = RidgePredictor if has_ridge or fit.prior_only else MeanPredictor
    return chosen(fit, surface, fit.draws, all_draws if for_draws else PILOT)


def require_finite(estimate: Any) -> None:
    """Refuse predictions or outputs that nothing can be made of."""
    if not finite_rows(repeated(estimate, 1))[0]:
        raise InputError(
            "The model predicts NaN or infinity for some allowed profiles or products. Make it finite for "
            "all, or keep numeric factors within the range that it can take."
        )


def _slices(draws: Params, length: int) -> Iterator[Params]:
    return (take(dict(draws), slice(first, first + length)) for first in range(0, n_rows(draws), length))


def _side_by_side(by_site: tuple[Array, ...]) -> np.ndarray:
    return np.hstack([np.asarray(values).reshape(len(values), -1) for values in by_site])


@traced_once
def _predict_one(shared: tuple[Surface, Params], params: Params) -> Predictions:
    surface, fixed = shared
    return surface({**fixed, **params})


def _predict(_: None, shared: tuple[Surface, Params], params: Params) -> Predictions:
    return _predict_one(shared, params)


def _apply(_: None, functional: Functional, predictions: Predictions) -> Array:
    return functional(predictions)


def _outputs(
    _: None, shared: tuple[Surface, Params, Functional], row: tuple[Params, dict[str, Any]]
) -> Array:
    surface, fixed, functional = shared
    params, own = row
    surface = replace(surface, **own)
    functional = replace(functional, context=surface) if own else functional
    return functional(_predict_one((surface, fixed), params))


def _applied(_: None, shared: tuple[Surface, Params, Functional], row: tuple[Any, ...]) -> Any:
    surface, fixed, method = shared
    params, *arguments = row
    return method.function(surface, {**fixed, **params}, *arguments)


def _change(_: None, shared: tuple[Functional, Predictions], row: Predictions) -> Array:
    """The outputs' change from the estimate to one draw, to first order in the predictions."""
    functional, estimate = shared
    return jax.jvp(functional, (estimate,), (jax.tree.map(jnp.subtract, row, estimate),))[1]


def _by_weight(functional: Functional, predictions: Predictions, batch: int) -> Array:
    def outputs(weights: Array) -> tuple[Array, None]:
        return functional(predictions | {"weights": weights}), None

    _, (slopes,) = jacobian(outputs, (predictions["weights"],), batch)
    return slopes


def _by_sites(surface: Surface, params: Params, sites: tuple[str, ...]) -> Callable[..., Predictions]:
    return lambda *free: surface({**params, **dict(zip(sites, free, strict=True))})


def _pull_back(
    surface: Surface, params: Params, partials: Predictions, sites: tuple[str, ...], batch: int
) -> tuple[Array, ...]:
    _, pull = jax.vjp(_by_sites(surface, params, sites), *(params[site] for site in sites))
    return in_traced_batches(jax.vmap(pull), partials, batch)


def _linearised(
    surface: Surface, params: Params, functional: Functional, sites: tuple[str, ...], batch: int
) -> tuple[Array, Any]:
    def outputs(*free: Array) -> tuple[Array, Array]:
        found = functional(_by_sites(surface, params, sites)(*free))
        return found, found

    return jacobian(outputs, tuple(params[site] for site in sites), batch)
