"""The Laplace fit of the built-in regressions. It is all NumPy, so there is nothing to compile.

Two steps alternate until the curvature settles. Newton's method maximises

    log likelihood(b) − b′Λ(s) b / 2

at the current scales ``s``, and `MarginalLikelihood`, expanded there, estimates the scales. For `Linear`,
the noise is ``σ² = RSS / (n − tr(A⁻¹H))``, with ``H`` the information and ``A = H + Λ(s)``.

After the lasso, the estimate is the refit without the unselected pairs, and differs from that mode by ``d``.
Its covariance is then the mean squared error ``Σ + dd′``, whose second term is the squared bias.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, WarningRecord, listing
from bayespolicy._progress import progress_bar
from bayespolicy.data import limits
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.covariance.design_effect import TASKS, design_effect
from bayespolicy.inference.covariance.sandwich import Sandwich
from bayespolicy.inference.methods.ascent import newton
from bayespolicy.inference.posterior import Gaussian, Information, Sampling
from bayespolicy.inference.regression.likelihood import Expansion, Likelihood
from bayespolicy.inference.regression.scales import MarginalLikelihood, prior_precision, spans
from bayespolicy.models.regression import PAIRED, UNSELECTED, Regression

_NEWTON_STEPS = 60
_ROUNDS = 20  # of learning the scales and refitting
_LONG_STEP = 0.4  # in log odds. Under separation, Newton's steps stay near 1


class RegressionMode:
    """A regression's posterior mode at its estimated scales, and the Gaussian around it."""

    def __init__(self, model: Regression, data: Conjoint, progress: bool = False) -> None:
        self.model = model
        self.data = data
        self.unit = model.unit
        self.terms = model.terms(data.tasks)
        self.spans = spans(self.terms)
        size = sum(term.size for term in self.terms)
        if not size:
            raise InputError(
                "Every factor has one level, so there is nothing to fit. Add a factor that varies."
            )
        remedy = "Use interactions='none' or a list of pairs, or fewer groups or levels."
        limits.enforce("Coefficients", size, limits.COEFFICIENTS, remedy)
        self.likelihood = Likelihood(model, data)
        # Interactions start near 0: thousands of them would fit noise, and the first round would be wasted.
        self.scales = {
            t.name: 0.1 * t.sd * self.unit / (np.sqrt(t.size) if t.name in PAIRED else 1)
            for t in self.terms
            if t.learned
        }
        self.noise = self.unit if self.likelihood.linear else 1.0
        self.coefficients = np.zeros(size)
        self.warnings: list[WarningRecord] = []
        with progress_bar("Fitting", None, progress, "passes") as self._bar:
            self._fit()

    @property
    def prior(self) -> np.ndarray:
        """Each coefficient's prior precision."""
        return prior_precision(self.terms, self.unit, self.scales)

    def sandwich(self, covariance: str, robust: bool) -> Sandwich:
        """The covariances of the coefficients."""

        def score_products(corrected: bool) -> np.ndarray:
            root = self.root if corrected else None
            return self.likelihood.score_products(self.coefficients, self.noise, root)

        return Sandwich(self.root, self.prior, score_products, self.data, covariance, robust)

    def design_effect(self) -> float | None:
        """That of the main effects, if a respondent's answers are clearly alike."""
        rows, scores = self.likelihood.task_scores(self.coefficients, self.spans["main"], TASKS)
        return design_effect(scores, self.data.tasks.respondent[rows])

    def gaussian(self, sandwich: Sandwich) -> Gaussian:
        """The estimate and its covariance, in terms of the program's sites."""
        stretch = np.repeat([self.scales.get(t.name, 1.0) for t in self.terms], [t.size for t in self.terms])
        coefficients = self._refit() if UNSELECTED in self.spans else self.coefficients
        bias = coefficients - self.coefficients
        covariance = sandwich.covariance()
        if bias.any():
            covariance += np.outer(bias, bias)
        covariance /= stretch
        covariance /= stretch[:, None]
        estimate = self.sites(coefficients, self.scales)
        if self.likelihood.linear:
            estimate["noise"] = np.asarray(self.noise)
        pull = stretch / self.noise
        information = Information(
            self.expansion.information * pull * pull[:, None],
            self.prior * stretch**2,
            (self.expansion.gradient - self.expansion.information @ bias) * pull / self.noise,
            bias / stretch,
        )
        sites = tuple(term.site for term in self.terms)
        return Gaussian(estimate, sites, covariance, sandwich.name, information)

    def draw(self, sampling: Sampling) -> dict[str, np.ndarray]:
        """``[chain, draw, ...]`` draws of every site, which carry the uncertainty of the scales."""
        rng = np.random.default_rng(sampling.seed)
        shape = (sampling.chains, sampling.draws)
        normal = rng.standard_normal((shape[0] * shape[1], len(self.coefficients)))
        noise = {}
        if self.likelihood.linear:
            inflation = np.sqrt(self.freedom / rng.chisquare(self.freedom, len(normal)))
            normal *= inflation[:, None]
            noise["noise"] = (self.noise * inflation).reshape(shape)
        scales, draws = self.marginal.draw(self.grids, normal, rng)
        draws += self.coefficients - self.marginal.mean(self.scales)
        return self.sites(draws.reshape(*shape, -1), {n: s.reshape(shape) for n, s in scales.items()}) | noise

    def rescaled(self, draws: Mapping[str, np.ndarray], sandwich: Sandwich) -> dict[str, np.ndarray]:
        """Draws from any method, with their coefficients rescaled to the clustered covariance."""
        shape = draws[self.terms[0].site].shape[:2]
        scales = {term.name: draws[term.scale_site] for term in self.terms if term.scale_site}
        parts = [
            draws[t.site].reshape(*shape, -1) * np.asarray(scales.get(t.name, 1))[..., None]
            for t in self.terms
        ]
        coefficients = np.concatenate(parts, axis=-1).reshape(-1, len(self.coefficients))
        return {**draws, **self.sites(sandwich.rescaled(coefficients).reshape(*shape, -1), scales)}

    def sites(self, coefficients: Array, scales: Mapping[str, Any]) -> dict[str, Any]:
        """The values of the program's sites for ``[..., coefficient]`` coefficients."""
        sites = {}
        for term in self.terms:
            scale = scales.get(term.name, 1.0)
            scale = np.asarray(scale) if np.isscalar(scale) else scale  # HMC passes traced arrays
            raw = coefficients[..., self.spans[term.name]] / scale[..., None]
            sites[term.site] = raw.reshape(*coefficients.shape[:-1], *term.shape)
            if term.scale_site:
                sites[term.scale_site] = scale
        return sites

    def _refit(self) -> np.ndarray:
        """The coefficients, if the pairs that the lasso left out are held at 0."""
        kept = RegressionMode(replace(self.model, intervals="conditional"), self.data).coefficients
        return np.insert(kept, self.spans[UNSELECTED].start, 0 * self.coefficients[self.spans[UNSELECTED]])

    def _fit(self) -> None:
        self.expansion = self._expand(self.coefficients)
        self._check_identified()
        self._climb(tolerance=1e-2 if self.scales else 1e-7)
        for _ in range(_ROUNDS):
            information = self.expansion.information
            noise = self.noise
            shift = self.expansion.gradient + information @ self.coefficients
            self.marginal = MarginalLikelihood(
                self.terms, self.unit, information / noise**2, shift / noise**2
            )
            self.scales, self.grids = self.marginal.learn(self.scales)
            self._climb(tolerance=1e-7)
            # The Gaussian likelihood serves as long as the refit leaves its curvature much as it was.
            before = np.diag(information) / noise**2
            after = np.diag(self.expansion.information) / self.noise**2
            if np.allclose(before, after, rtol=0.02, atol=1e-6 * before.max()):
                break
        else:
            self._warn(
                "scales_unsettled", "The prior scales did not settle. Check the fit with method='nuts'."
            )
        self._check_separation()

    def _expand(self, coefficients: np.ndarray) -> Expansion:
        self._bar.update()
        return self.likelihood.expand(coefficients)

    def _climb(self, tolerance: float) -> None:
        """Find the mode at the current scales, and with it the noise of `Linear`."""
        prior = self.prior

        def with_prior(point: np.ndarray, value: float, gradient: np.ndarray) -> tuple[float, np.ndarray]:
            log_posterior = value / self.noise**2 - float(prior @ point**2) / 2
            return log_posterior, gradient / self.noise**2 - prior * point

        def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
            self._bar.update()
            return with_prior(point, *self.likelihood.slope(point))

        def expand(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            if point is not self.coefficients:
                self.coefficients = point
                self.expansion = self._expand(point)
            value, gradient, information = self.expansion
            return *with_prior(point, value, gradient), information / self.noise**2 + np.diag(prior)

        def longest(step: np.ndarray, _: np.ndarray) -> float:
            return float(np.abs(step).max()) / self.unit

        for _ in range(_NEWTON_STEPS):
            peak = newton(self.coefficients, expand, value_and_gradient, longest, tolerance, _NEWTON_STEPS)
            if peak is None:
                break
            self.root = peak.root
            if not self.likelihood.linear or self._update_noise(prior):
                return
        raise InputError(
            f"The fit does not converge: some levels decide the choice perfectly (separation), so their "
            f"unpenalised effects are infinite. Look at {self._names([np.abs(self.coefficients).argmax()])}. "
            "Use interactions='shrunk' or 'none', whose priors keep effects finite."
        )

    def _update_noise(self, prior: np.ndarray) -> bool:
        """Re-estimate the noise of `Linear`, and say whether it has settled."""
        shrinkage = 0.0
        if prior.any():
            inverse_root = scipy.linalg.lapack.dtrtri(self.root, lower=1)[0]
            shrinkage = float(np.einsum("ij,ij->j", inverse_root, inverse_root) @ prior)
        self.freedom = self.data.n_tasks - len(prior) + shrinkage
        if self.freedom < 1:
            raise InputError(
                f"{self.data.n_tasks:,} tasks are too few to estimate the noise beside {len(prior):,} "
                "coefficients. Use interactions='none', or fewer factors."
            )
        noise = max(np.sqrt(-2 * self.expansion.value / self.freedom), 1e-6 * self.unit)
        settled = abs(noise / self.noise - 1) < (1e-3 if prior.any() else 1e-9)
        self.noise = self.noise if settled else noise
        return bool(settled)

    def unshrunk(self) -> np.ndarray:
        """The coefficients whose prior was not learned from the data."""
        return np.flatnonzero(np.repeat([not t.shrunk for t in self.terms], [t.size for t in self.terms]))

    def _essential(self) -> np.ndarray:
        """The coefficients that the data should determine by themselves."""
        return np.union1d(np.r_[self.spans["main"]], self.unshrunk())

    def _check_identified(self) -> None:
        columns = self._essential()
        information = self.expansion.information[np.ix_(columns, columns)]
        _, pivots, rank, _ = scipy.linalg.lapack.dpstrf(information, tol=1e-9 * max(information.max(), 1e-9))
        lost = columns[pivots[rank:] - 1]
        if not len(lost):
            return
        cause = (
            f"The data do not identify {len(lost):,} of the {len(columns):,} coefficients, among them those "
            f"of {self._names(lost)}: there are too few tasks, a level or combination never differs within a "
            "task, or one factor repeats another."
        )
        if self.model.by_label:
            cause += " A factor in `by_label` has a coefficient for every level in every label."
        flat = lost[self.prior[lost] == 0]
        if len(flat):
            stays_flat = self.model.gaussian and flat.min() < self.terms[0].size  # as `Linear`'s main effects
            other = "" if stays_flat else ", or use interactions='shrunk'"
            raise InputError(f"{cause} Leave such levels or factors out{other}.")
        self._warn("not_identified", f"{cause} What results say about them comes from the prior alone.")

    def _check_separation(self) -> None:
        """Warn when only the prior keeps an effect finite: without it, Newton's steps would stay long."""
        columns = self._essential()
        coefficients = self.coefficients.copy()
        if self.likelihood.linear or not self.prior[columns].any():
            return
        for again in (False, True, True):
            expansion = self._expand(coefficients) if again else self.expansion
            information = expansion.information[np.ix_(columns, columns)]
            step = np.linalg.pinv(information, 1e-10, hermitian=True) @ expansion.gradient[columns]
            if np.abs(step).max() <= _LONG_STEP:
                break
            coefficients[columns] += step
        else:
            self._warn(
                "separation",
                f"The data hardly bound the effect of {self._names(columns[[np.abs(step).argmax()]])}: a "
                "level (almost) always wins or always loses (separation), or tasks are very few. Its size "
                "depends on the prior, and the normal approximation is rough. Compare with method='hmc'.",
            )

    def _warn(self, code: str, text: str) -> None:
        self.warnings.append(WarningRecord(code, text))

    def _names(self, columns: Any) -> str:
        code = self.model.coding(self.data.tasks)
        factors = self.data.design.factors
        mains = [factors[f] for f in code.factor] + ["the constant"] * (self.terms[0].size - len(code.factor))
        names = mains + [f"{mains[i]} × {mains[j]}" for i, j in zip(code.left, code.right, strict=True)]
        return listing(dict.fromkeys(names[c] if c < len(names) else "a group" for c in columns), most=5)
