"""A fixed set of profiles, which stands for any factored policy by importance sampling with control variates.

Nodes ``t_i`` are drawn from a mixture of policies, under which a profile is expected ``m(t)`` times among
them. Under a policy ``π`` their self-normalised importance weights are ``w_i ∝ π(t_i) / m(t_i)``. The control
variates are functions of a profile whose mean ``μ`` is known under every policy; ``H`` holds their values at
the nodes. A function with the values ``y`` is regressed on them, and only its residual is reweighted [1]_::

    E y ≈ μ'β + w'r,     β = (HH')⁻¹ H y,     r = y − H'β

That is linear in ``y``, with the weights ``w + H'(HH')⁻¹(μ − Hw)``. Far from the nodes a few would carry all
the weight, and a solver would chase their noise, so there ``w`` fades smoothly to 0 and ``μ'β`` is left.
If the set holds every profile, ``w`` is ``π`` itself and the mean is exact.

References
----------
.. [1] Owen, A. and Zhou, Y. (2000). Safe and effective importance sampling. Journal of the American
   Statistical Association 95(449), 135–143.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayespolicy._arrays import Array

_TINY = 1e-30  # added before a logarithm, so that a cell at 0 keeps its derivative
_TRUSTED = 30.0  # effective nodes below which reweighting fades out, leaving the control variates
_LEAST_TOTAL = 0.1  # a smooth floor under the sum of the ratios, which is near 1 if the nodes suit a policy


class Control(NamedTuple):
    """The control variates ``H``: the cells, and products of contrasts from different blocks."""

    features: Array  # H: [feature, profile]
    whitener: Array  # the inverse of the Cholesky factor of HH'
    lift: Array  # [cell, contrast]: a profile's centred contrasts are its one-hot row times this
    left: Array  # [cell, product]: the two columns of `lift` that each multiplies. Indices would be slower.
    right: Array

    def expected(self, policy: Array) -> Array:
        """``μ``. Blocks are independent, so a product's mean is the product of the means."""
        return jnp.concatenate([policy, (policy @ self.left) * (policy @ self.right)])

    def coefficients(self, values: Array) -> Array:
        """``β``, by least squares."""
        return self.solve(self.features @ values)

    def solve(self, moments: Array) -> Array:
        """Multiply by ``(HH')⁻¹``."""
        return (self.whitener @ moments) @ self.whitener


class Residuals(NamedTuple):
    """A function of the profiles, ``y = H'β + r``. Without control variates it is all ``r``."""

    beta: Array | None
    r: Array


class Support(NamedTuple):
    """Every profile (the exact rule), or nodes drawn near the solution with control variates."""

    onehot: Array  # [profile, cell]
    log_expected: Array  # log m: [profile]; 0 if enumerated
    control: Control | None

    def weights(self, policy: Array) -> Array:
        """``[profile]`` weights whose sum with any function is its mean. Those of nodes may be negative."""
        w = self._importance_weights(policy)
        if self.control is None:
            return w
        shortfall = self.control.expected(policy) - self.control.features @ w
        return w + self.control.solve(shortfall) @ self.control.features

    def split(self, values: Array) -> Residuals:
        """A function of the profiles, ready for `mean`."""
        if self.control is None:
            return Residuals(None, values)
        beta = self.control.coefficients(values)
        return Residuals(beta, values - beta @ self.control.features)

    def joined(self, split: Residuals) -> Array:
        """The inverse of `split`."""
        if self.control is None or split.beta is None:
            return split.r
        return split.r + split.beta @ self.control.features

    def mean(self, policy: Array, split: Residuals) -> Array:
        """``weights(policy) @ values``, at a fraction of the cost."""
        reweighted = self._importance_weights(policy) @ split.r
        if self.control is None or split.beta is None:
            return reweighted
        return self.control.expected(policy) @ split.beta + reweighted

    def effective(self, policy: Array) -> Array:
        """The effective number of nodes under a policy: ``(Σ w)² / Σ w²``."""
        if self.control is None:
            return jnp.asarray(jnp.inf)
        return 1 / jnp.sum(jax.nn.softmax(self._log_ratio(policy)) ** 2)

    def _log_ratio(self, policy: Array) -> Array:
        return self.onehot @ jnp.log(jnp.maximum(policy, -_TINY / 2) + _TINY) - self.log_expected

    def _importance_weights(self, policy: Array) -> Array:
        ratio = jnp.exp(self._log_ratio(policy))
        total = ratio.sum()
        if self.control is None:
            return ratio / total
        w = ratio / (total**4 + _LEAST_TOTAL**4) ** 0.25
        return w / (1 + (_TRUSTED * jnp.sum(w**2)) ** 3)
