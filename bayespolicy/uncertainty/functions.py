"""Any market's outputs at the estimate and in every draw, with their Delta-method errors.

These are the stages that value a fixed policy, for outputs that need no expectation rule. Respondents with
variables of their own, and profiles that are too many to list, are sampled, and the sample grows until its
error is small beside the standard errors.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, repeated, take
from bayespolicy._compile import compiled
from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.design import space_of
from bayespolicy.inference.fit import Fit
from bayespolicy.policy.batches import batch_size, map_rows
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import jacobian
from bayespolicy.programs.program import Params
from bayespolicy.quantities.markets.seating import MarketSurface
from bayespolicy.quantities.policies.calibration import CLOSE
from bayespolicy.questions.question import against_opponent
from bayespolicy.uncertainty.engine import integrator_for
from bayespolicy.uncertainty.integration import Integrator
from bayespolicy.uncertainty.population import Population
from bayespolicy.uncertainty.predictions import ROUGH, Parameters, Predictor, centred
from bayespolicy.uncertainty.refinement import NOTICEABLE, VALUE_FLOOR

SIZES = (64, 256, 1024, 4096, 16384, 65536)  # of the samples, in turn
AFFORDABLE = 2**30  # the work of one pass over the draws
_SHARE = 0.1  # of a standard error: the integration error that is tolerated
_REPLICATES = 4
_HELD = 2**25  # predictions of all draws that are worth averaging, where the outputs' own mean would serve
_MANY_DRAWS = 200  # enough to compare the two kinds of standard error
_WIDER = 1.2  # their ratio, at which a 95% interval covers 90%


class Estimated(NamedTuple):
    """Outputs with both kinds of uncertainty."""

    estimate: np.ndarray
    se: np.ndarray
    draws: np.ndarray  # [draw, output]


class Refinement(NamedTuple):
    """The size of sample that was settled on."""

    size: int
    errors: np.ndarray  # [output]: standard deviations over independent samples
    warnings: list[WarningRecord]


@dataclass(frozen=True)
class Simulator:
    """A fit, and the respondents over whom its predictions are averaged. Use it inside `computing`."""

    fit: Fit
    integrator: Integrator
    _populations: dict[tuple[int, int], Population] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, among: Mapping[str, Any] | None) -> "Simulator":
        """For everybody, or for the respondents that `among` names."""
        question = against_opponent(fit, space_of(fit.data.design).cell_probabilities, None, among)
        return cls(fit, integrator_for(fit, question))

    @property
    def parameters(self) -> Parameters:
        """The draws, and any point estimate."""
        return self.integrator.parameters

    @cached_property
    def rough(self) -> Params:
        """A few varied draws."""
        some = self.fit._some_draws(ROUGH)
        return {name: np.stack([params[name] for params in some]) for name in self.parameters.draws}

    @cached_property
    def central(self) -> Params:
        """Draws whose mean outputs are near the estimate's: the mode itself, or else the `rough` ones."""
        gaussian = self.parameters.gaussian
        if gaussian is None:
            return self.rough
        shared = gaussian.estimate.keys() & self.parameters.draws.keys()
        return repeated({name: np.asarray(gaussian.estimate[name]) for name in shared}, 1)

    def population(self, size: int, stream: int = 0) -> Population:
        """The kinds of respondent, or the `stream`-th independent sample of them."""
        if (size, stream) not in self._populations:
            most = size if self.fit._program.n_noise else 4 * size  # a list is exact, and so worth more
            self._populations[size, stream] = self.integrator.populations(most, (self.fit.seed, 0, stream))
        return self._populations[size, stream]

    def outputs(self, surface: MarketSurface, draws: Params, **by_draw: Any) -> np.ndarray:
        """``[draw, output]``. `by_draw` replaces fields of the surface, with one row for each draw."""
        return self.mapped(_outputs, surface, (dict(draws), by_draw))

    def mapped(self, function: Callable[..., Any], surface: MarketSurface, rows: Any, *shared: Any) -> Any:
        """``function(None, (surface, fixed parameters, *shared), row)`` for each row."""
        batch = batch_size(4 * surface.footprint, largest=ROUGH)
        arguments = jax.device_put((surface, dict(self.parameters.fixed), *shared))
        return map_rows(function, None, arguments, rows, batch)

    def estimated(self, surface: MarketSurface, errors: bool = True) -> Estimated:
        """The outputs at the estimate and in each draw. Without `errors`, the standard errors may be NaN."""
        parameters = self.parameters
        draws = self.outputs(surface, parameters.draws)
        draws[~np.isfinite(draws).all(axis=1)] = np.nan
        predictor = Predictor(parameters, surface, for_draws=True)
        influence = np.full((draws.shape[1], 0), np.nan)
        if parameters.gaussian is not None and errors:
            params = {**parameters.fixed, **take(self.central, 0)}
            kernel = compiled(_linearised, static=(2, 3))
            batch = batch_size(4 * surface.footprint)
            estimate, parts = jax.device_get(kernel(surface, params, parameters.gaussian.sites, batch))
            influence = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        elif parameters.gaussian is not None:
            estimate = self.outputs(surface, self.central)[0]
        elif predictor.integrates_first:
            influence = centred(draws.T)
            estimate = _among_draws(predictor, surface, draws)
        else:
            predictions = predictor.estimate()
            estimate = outputs_of(surface, predictions)
            if errors:
                changes = [self.mapped(_change, surface, rows, predictions) for rows in predictor.chunks()]
                influence = centred(np.concatenate(changes).T)
        if not np.isfinite(estimate).all() or np.isnan(draws).all():
            raise InputError(
                "The model predicts NaN or infinity for some of these products. Make it finite for all, or "
                "keep numeric factors within the range that it can take."
            )
        se = parameters.standard_errors(influence) if errors else np.full(len(estimate), np.nan)
        return Estimated(np.array(estimate), se, draws)

    def refined(
        self,
        build: Callable[[int, int], MarketSurface],
        first: int,
        samples_profiles: Callable[[int], bool] = lambda size: False,
        checked: slice = slice(None),
    ) -> Refinement:
        """Find a size at which ``build(size, stream)`` hardly depends on the stream, if one is affordable.

        The sizes start at `first`, or lower if even that would take too long.
        """
        start = SIZES.index(first)
        while start and build(SIZES[start], 0).work * self.parameters.size > 4 * AFFORDABLE:
            start -= 1
        floor = VALUE_FLOOR * self.integrator.question.unit
        for size in SIZES[start:]:
            surface = build(size, 0)
            if not surface.population.sampled and not samples_profiles(size):
                return Refinement(size, np.zeros(1), [])
            found = np.stack(
                [self.outputs(build(size, i), self.rough)[:, checked] for i in range(_REPLICATES)]
            )
            found = found[:, np.isfinite(found).all(axis=(0, 2))]
            if not found.size:  # `estimated` will say what is wrong
                return Refinement(size, np.full(1, np.nan), [])
            errors = found.mean(axis=1).std(axis=0, ddof=1)
            excess = np.max(errors / np.maximum(_SHARE * found.mean(axis=0).std(axis=0), floor))
            if excess <= 1 or 4 * surface.work * self.parameters.size > AFFORDABLE:
                break
        text = (
            f"The integration error, from sampling respondents or profiles, is up to {errors.max():.2g} in a "
            "share. That is not negligible beside the standard errors, so allow for it."
        )
        return Refinement(size, errors, [WarningRecord("integration_error", text)] * int(excess > NOTICEABLE))

    def warnings(self, found: Estimated) -> list[WarningRecord]:
        """What must be said of some outputs' intervals."""
        records = []
        usable = found.draws[np.isfinite(found.draws).all(axis=1)]
        if failed := len(found.draws) - len(usable):
            text = f"{failed:,} of {len(found.draws):,} draws gave NaN, and summaries leave them out."
            records.append(WarningRecord("failed_draws", f"{text} Check the sampler."))
        varies = found.se > VALUE_FLOOR * self.integrator.question.unit
        only_delta = self.fit.covariance.startswith("cluster") and not self.fit.robust
        if only_delta and len(usable) >= _MANY_DRAWS and varies.any():
            ratio = np.median(found.se[varies] / usable[:, varies].std(axis=0))
            if ratio > _WIDER:
                text = (
                    f"The clustered standard errors are {ratio - 1:.0%} larger than the posterior ones, "
                    "which take each respondent's answers as independent and so may be too narrow. Rely on "
                    "the Delta intervals, or fit with robust=True."
                )
                records.append(WarningRecord("clustering", text))
        return records


def outputs_of(surface: MarketSurface, predictions: Predictions) -> np.ndarray:
    """``[output]``, from one set of predictions."""
    return np.asarray(compiled(_from_predictions)(surface, predictions))


def _among_draws(predictor: Predictor, surface: MarketSurface, draws: np.ndarray) -> np.ndarray:
    """The outputs of the mean predictions if they are close to the draws' own mean, and else that mean.

    See `solve.calibration` for why they may not be.
    """
    usable = draws[np.isfinite(draws).all(axis=1)]
    if not len(usable):
        return draws[0]
    mean = usable.mean(axis=0)
    if len(draws) * surface._n_tasks() * len(surface.program.layout) * surface.population.size > _HELD:
        return mean
    estimate = outputs_of(surface, predictor.estimate())
    return estimate if (np.abs(estimate - mean) <= CLOSE * usable.std(axis=0) + 1e-12).all() else mean


def _from_predictions(surface: MarketSurface, predictions: Predictions) -> Array:
    return surface.outputs(predictions)


def _outputs(_: None, shared: tuple[MarketSurface, Params], row: tuple[Params, dict[str, Any]]) -> Array:
    surface, fixed = shared
    params, own = row
    surface = replace(surface, **own)
    return surface.outputs(surface({**fixed, **params}))


def _change(_: None, shared: tuple[MarketSurface, Params, Predictions], row: Predictions) -> Array:
    """The outputs' change from the estimate to one draw, to first order in the predictions."""
    surface, _fixed, estimate = shared
    return jax.jvp(surface.outputs, (estimate,), (jax.tree.map(jnp.subtract, row, estimate),))[1]


def _linearised(
    surface: MarketSurface, params: Params, sites: tuple[str, ...], batch: int
) -> tuple[Array, Any]:
    def outputs(*free: Array) -> tuple[Array, Array]:
        found = surface.outputs(surface({**params, **dict(zip(sites, free, strict=True))}))
        return found, found

    return jacobian(outputs, tuple(params[site] for site in sites), batch)
