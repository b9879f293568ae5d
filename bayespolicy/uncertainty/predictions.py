"""A fit's predictions on one surface: for each draw, at the estimate, and with their uncertainty.

The Delta method gives outputs the covariance ``G Σ G′``. With a Gaussian, ``G`` holds their derivatives by
parameter. Without, it holds their linearised change in each of ``n`` draws, and ``Σ = I / (n − 1)``. Either
way ``G`` is called their influence.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bayespolicy._arrays import Array, finite_rows, in_traced_batches, n_numbers, repeated, take
from bayespolicy._compile import compiled, traced_once
from bayespolicy._errors import InputError
from bayespolicy.inference.posterior import Gaussian
from bayespolicy.policy.batches import batch_size, map_rows
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.sensitivity import Pullback
from bayespolicy.programs.program import Params
from bayespolicy.uncertainty.spread import Loadings
from bayespolicy.uncertainty.surfaces import Surface

ROUGH = 32  # draws that stand for all, while a rule is chosen and checked
_CHUNK = 2**23  # numbers predicted at a time
_KEPT = 2**25  # and kept from one pass over the draws to the next
_PULLED = 2**24  # derivatives by prediction that are held at a time
_SHARING = 500  # draws in a batch, when they share work


class Parameters(NamedTuple):
    """What is known of the parameters that all respondents share."""

    draws: Mapping[str, np.ndarray]  # [draw, ...]
    rough: Mapping[str, np.ndarray]  # a few varied draws; empty if there is a Gaussian
    fixed: Mapping[str, np.ndarray]
    gaussian: Gaussian | None

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(next(iter(self.draws.values())))

    def standard_errors(self, influence: np.ndarray) -> np.ndarray:
        """``[output]``, by the Delta method."""
        return np.sqrt(np.maximum(np.diag(covariance(self.gaussian, influence)), 0))


class Predictor:
    """With a Gaussian, the estimate is the surface at its mode. Without, it is the mean surface over draws.

    That mean keeps the spread of respondents' own variables. With `rough` it is a plain one, of a few draws.
    """

    def __init__(self, parameters: Parameters, surface: Surface, for_draws: bool) -> None:
        self.parameters = parameters
        calls = 1 if parameters.gaussian else ROUGH
        if for_draws:
            calls = max(parameters.size, 50)
        # Small batches stay in the cache. Large ones pay when draws share work, such as a fixed encoder's.
        self._batch = min(calls, batch_size(10 * surface.footprint))
        if parameters.fixed:
            surface = replace(surface, chunk=128)
            self._batch = min(calls, batch_size(surface.footprint, _SHARING))
        self.surface = jax.device_put(surface)
        self._kept: dict[bool, list[Predictions]] = {}

    @property
    def integrates_first(self) -> bool:
        """Whether outputs are to be linearised only once each draw has been averaged over its choices.

        The data tie down the population's predictions, and not each latent class's or sampled respondent's,
        nor a lapse rate apart from the utilities. Those trade off against one another along a curved ridge,
        which a tangent would take for uncertainty.
        """
        program = self.surface.program
        link = self.surface.link
        has_ridge = bool(program.discrete or program.continuous or (link and link.learned))
        return self.parameters.gaussian is None and has_ridge

    def predict(self, draws: Params) -> Predictions:
        """The predictions of some draws."""
        shared = (self.surface, dict(self.parameters.fixed))
        alone = self.parameters.fixed and len(next(iter(draws.values()))) == 1  # padding it would be dear
        return map_rows(_predict, None, shared, dict(draws), 1 if alone else self._batch)

    def chunks(self, rough: bool = False) -> Iterator[Predictions]:
        """The predictions of the draws, in order, a bounded number at a time."""
        if rough in self._kept:
            yield from self._kept[rough]
            return
        draws = self.parameters.rough if rough else self.parameters.draws
        size = len(next(iter(draws.values())))
        shapes = jax.eval_shape(_predict_one, (self.surface, dict(self.parameters.fixed)), take(draws, 0))
        width = n_numbers(shapes)
        length = 50 * max(1, min(20, _CHUNK // width // 50))
        if self.parameters.fixed:  # a batch that is not full repeats all the shared work for a few draws
            length = max(length // self._batch, 1) * self._batch
        keep = self.parameters.gaussian is None and size * width <= _KEPT
        kept = []
        for first in range(0, size, length):
            chunk = self.predict(take(draws, slice(first, first + length)))
            if keep:
                kept.append(chunk)
            yield chunk
        if keep:
            self._kept[rough] = kept

    def estimate(self, rough: bool = False) -> Predictions:
        """The predictions at which the estimate's policy is found."""
        if self.parameters.gaussian is not None:
            return take(self.predict(repeated(self._mode(self.parameters.gaussian), 1)), 0)
        totals: Predictions = {}
        count = 0
        for rows in self._finite(rough):
            count += len(rows["weights"])
            for name, values in rows.items():
                totals[name] = totals.get(name, 0) + values.sum(axis=0)
        mean = {name: total / max(count, 1) for name, total in totals.items()}
        if rough or not count or not self.surface.program.n_noise:
            return mean
        loadings = Loadings(self.surface.population, mean)
        stride = -(-count // loadings.affordable_draws)
        some = (take(rows, i) for rows in self._finite() for i in range(0, len(rows["weights"]), stride))
        return loadings.restored([loadings.of(predictions) for predictions in some])

    def _finite(self, rough: bool = False) -> Iterator[Predictions]:
        return (take(chunk, finite_rows(chunk)) for chunk in self.chunks(rough))

    def influence(self, partials: Predictions, estimate: Predictions, rough: bool = False) -> np.ndarray:
        """``[output, ·]``, from the outputs' derivatives by prediction."""
        gaussian = self.parameters.gaussian
        if gaussian is not None:
            params = {**self.parameters.fixed, **self._mode(gaussian)}
            batch = _SHARING if self.parameters.fixed else batch_size(self.surface.footprint * 2, largest=256)
            kernel = compiled(_pull_back, static=(3, 4))
            pulled = jax.device_get(kernel(self.surface, params, partials, gaussian.sites, batch))
            return np.concatenate([values.reshape(len(values), -1) for values in pulled], axis=1)

        def change(name: str, rows: np.ndarray) -> np.ndarray:
            axes = range(1, rows.ndim)
            return np.tensordot(partials[name], rows - estimate[name], (axes, axes))

        changes = [sum(map(change, chunk, chunk.values())) for chunk in self.chunks(rough)]
        return centred(np.concatenate(changes, axis=1))

    def pullback(self, estimate: Predictions, rough: bool = False) -> Pullback:
        """`influence`, for derivatives that come in groups. Without a Gaussian each passes over all draws."""
        held = _PULLED if self.parameters.gaussian else 4 * _PULLED
        return Pullback(partial(self.influence, estimate=estimate, rough=rough), held // n_numbers(estimate))

    def _mode(self, gaussian: Gaussian) -> dict[str, np.ndarray]:
        return {
            name: np.asarray(mode)
            for name, mode in gaussian.estimate.items()
            if name in self.parameters.draws
        }


def covariance(gaussian: Gaussian | None, influence: np.ndarray) -> np.ndarray:
    """The Delta-method covariance of outputs, from their ``[output, ·]`` influence."""
    if gaussian is not None:
        return influence @ gaussian.covariance @ influence.T
    usable = influence[:, np.isfinite(influence).any(axis=0)]
    if usable.shape[1] < 2:
        return np.full((len(usable), len(usable)), np.nan)
    return usable @ usable.T / (usable.shape[1] - 1)


def centred(draws: np.ndarray) -> np.ndarray:
    """``[output, draw]`` values less their mean. A draw that is not finite throughout becomes NaN."""
    usable = np.isfinite(draws).all(axis=0)
    mean = draws[:, usable].sum(axis=1, keepdims=True) / max(usable.sum(), 1)
    return np.where(usable, draws - mean, np.nan)


def require_finite(estimate: Predictions) -> None:
    """Refuse an estimate that nothing can be made of."""
    if not finite_rows(repeated(estimate, 1))[0]:
        raise InputError(
            "The model predicts NaN or infinity for some allowed profiles. Make it finite for all."
        )


@traced_once
def _predict_one(shared: tuple[Surface, Params], params: Params) -> Predictions:
    surface, fixed = shared
    return surface({**fixed, **params})


def _predict(_: None, shared: tuple[Surface, Params], params: Params) -> Predictions:
    return _predict_one(shared, params)


def _pull_back(
    surface: Surface, params: Params, partials: Predictions, sites: tuple[str, ...], batch: int
) -> tuple[Array, ...]:
    def predict(*free: Array) -> Predictions:
        return surface({**params, **dict(zip(sites, free, strict=True))})

    _, pull = jax.vjp(predict, *(params[site] for site in sites))
    return in_traced_batches(jax.vmap(pull), partials, batch)
