"""Paired choices with every two-way and three-way interaction, each order shrunk by a scale of its own.

The coefficients grow with the cube of the number of levels, so this suits designs of up to about 30.

Run it with ``bayespolicy optimize FILE ... --model models/three_way.py:model --method hmc``.
"""

from itertools import combinations
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import block_diag, helmert

import bayespolicy as bp


def model(tasks: bp.Tasks, outcome: Any = None) -> None:
    """An interaction is a product of sum-to-zero contrasts from different factors."""
    sizes = np.array(tasks.design.sizes)
    contrasts = tasks.onehot @ block_diag(*(helmert(size).T for size in sizes))
    factor = np.repeat(np.arange(len(sizes)), sizes - 1)
    logits = 0.0
    for order, name in enumerate(["main", "two_way", "three_way"], start=1):
        terms = [t for t in combinations(range(len(factor)), order) if len(set(factor[list(t)])) == order]
        if terms:
            products = contrasts[..., np.array(terms)].prod(axis=-1)
            scale = 1.0 if order == 1 else numpyro.sample(f"{name}_scale", dist.HalfNormal(0.5))
            raw = numpyro.sample(name, dist.Normal(0, 1).expand([len(terms)]).to_event(1))
            logits += (products[:, 0] - products[:, 1]) @ (scale * raw)
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)
