"""The cumulants of a pairwise utility under a factored policy, and their Gram–Charlier series.

A profile is a vector ``x`` with a single 1 in each block. Under the policy ``π`` blocks are independent, so
``x`` has the mean ``π`` and a block-diagonal covariance ``C``, with ``diag(π_d) − π_d π_d'`` for block ``d``.
The utility is the quadratic form ``u = a'x + x'Bx / 2``, where ``B`` is symmetric and 0 within blocks.
With ``z = x − π``, its Hoeffding decomposition [1]_ into uncorrelated parts is::

    u = κ₁ + L + R,     L = g'z,     R = z'Bz / 2,     g = a + Bπ

Centre ``g`` within each block, which leaves ``L`` as it is and makes ``Cg = π g``. Then, with sums over
cells and products cell by cell::

    κ₁ = a'π + π'Bπ / 2                   exact
    κ₂ = Σ π g² + tr(BCBC) / 2            exact: E[L²] + E[R²]
    κ₃ ≈ Σ π g³ + 3 (π g)'B(π g)          E[L³] + 3 E[L²R]; it leaves out 3 E[LR²] + E[R³], of order B²
    κ₄ ≈ Σ π g⁴ − 3 Σ_d (Σ_{in d} π g²)²  that of L; it leaves out every term with R, of order B

So all four are exact for an additive utility. Higher cumulants are left out, and the density of
``s = (u − κ₁) / σ``, where ``σ² = κ₂``, is taken to be the Gram–Charlier A series [2]_::

    φ(s) c(s),     c(s) = 1 + κ₃ He₃(s) / (6 σ³) + κ₄ He₄(s) / (24 σ⁴)

``He`` are the probabilists' Hermite polynomials. Gauss–Hermite quadrature [3]_, with points ``s_i`` and
weights ``w_i`` for the normal density ``φ``, then gives ``E f(u) ≈ Σ w_i c(s_i) f(κ₁ + σ s_i)``. The series
is good when many blocks have effects of like size. Under a concentrated policy, or when one block dominates,
``c`` is negative in places, even within one ``σ`` of the mean. So every answer of this rule is checked
against a sum over real profiles, in `uncertainty.refinement`.

References
----------
.. [1] Hoeffding, W. (1948). A class of statistics with asymptotically normal distribution. Annals of
   Mathematical Statistics 19(3), 293–325.
.. [2] Blinnikov, S. and Moessner, R. (1998). Expansions for nearly Gaussian distributions. Astronomy and
   Astrophysics Supplement Series 130.
.. [3] Golub, G. H. and Welsch, J. H. (1969). Calculation of Gauss quadrature rules. Mathematics of
   Computation 23(106), 221–230.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import hermite_e

from bayespolicy._arrays import Array
from bayespolicy._compile import traced_once

HERMITE_ORDER = 5  # the highest that any series uses
_FLOOR = 1e-7  # added to a variance, so that a pure profile has a derivative


class Cumulants(NamedTuple):
    """``κ₁`` to ``κ₄`` of each agent's utility, ``[agent]``."""

    k1: Array
    k2: Array
    k3: Array
    k4: Array

    def minus(self, other: "Cumulants") -> "Cumulants":
        """Those of the difference from an independent utility: even ones add, and odd ones subtract."""
        return Cumulants(self.k1 - other.k1, self.k2 + other.k2, self.k3 - other.k3, self.k4 + other.k4)

    @property
    def sd(self) -> Array:
        """``σ``."""
        return jnp.sqrt(jnp.maximum(self.k2, 0) + _FLOOR)

    def gram_charlier(self, count: int) -> tuple[Array, Array]:
        """``[agent, point]``: the utilities ``κ₁ + σ s_i``, and their weights ``w_i c(s_i)``."""
        s, w, He = gauss_hermite(count)
        sd = self.sd[..., None]
        skewness = self.k3[..., None] / sd**3
        excess_kurtosis = self.k4[..., None] / sd**4
        c = 1 + skewness / 6 * He[:, 3] + excess_kurtosis / 24 * He[:, 4]
        return self.k1[..., None] + sd * s, w * c


@traced_once
def cumulants(a: Array, B: Array | None, blocks: Array, pi: Array) -> tuple[Cumulants, Array]:
    """The cumulants under the policy `pi`, and the ``[agent, agent]`` covariance of the agents' utilities.

    `a` is ``[agent, cell]``, and `B` is ``[agent, cell, cell]`` or one table for all agents. `blocks` is
    ``[cell, block]``, with a 1 where a cell belongs to a block. The covariance is exact:
    ``Σ π g_k g_l + tr(B_k C B_l C) / 2``. Compiling drops it where it is unused.
    """
    B_pi = 0.0 if B is None else B @ pi
    g = a + B_pi
    g -= (g * pi) @ blocks @ blocks.T
    pi_g = g * pi
    block_variances = (pi_g * g) @ blocks
    k1 = (a + B_pi / 2) @ pi
    k2 = block_variances.sum(axis=-1)
    k3 = jnp.sum(pi_g * g**2, axis=-1)
    k4 = jnp.sum(pi_g * g**3, axis=-1) - 3 * jnp.sum(block_variances**2, axis=-1)
    covariance = pi_g @ g.T
    if B is not None:
        # C = D − PP', where D = diag(π) and column d of P is π_d. So, without forming C,
        # tr(BCBC) / 2 = tr(BDBD) / 2 − tr(P'BDBP) + tr(P'BP P'BP) / 2: three weighted sums of squares.
        PB = (blocks.T * pi) @ B
        PBP = (PB * pi) @ blocks
        # B² is the same at every step of a solver.
        R_variance = ((B * B) @ pi / 2 - jnp.sum(PB * PB, axis=1)) @ pi + jnp.sum(PBP * PBP, axis=(1, 2)) / 2
        k2 += R_variance
        if len(B) == 1:
            covariance += R_variance
            B_pi_g = pi_g @ B[0]
        else:
            squares = [(B, pi[:, None] * pi / 2), (PB, -pi), (PBP, 0.5)]
            covariance += sum(jnp.einsum("kcd,lcd->kl", term * weight, term) for term, weight in squares)
            B_pi_g = jnp.einsum("kc,kcd->kd", pi_g, B)
        k3 += 3 * jnp.sum(B_pi_g * pi_g, axis=-1)
    return Cumulants(k1, k2, k3, k4), covariance


def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points and weights for a standard normal, and ``[point, order]`` Hermite polynomials there."""
    s, w = hermite_e.hermegauss(count)
    return s, w / w.sum(), hermite_e.hermevander(s, HERMITE_ORDER)
