"""Paired choices with ordered factors, such as a price, whose levels' worths only rise or only fall.

Run it with ``bayespolicy optimize FILE ... --model models/monotone.py:model``, which takes a factor as
ordered if every label holds a digit. In Python, ``ordered("price", "experience")`` names the factors.
The order is that of the design's levels: print the study to check it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayespolicy as bp


def ordered(*factors: str) -> Callable[..., None]:
    """The program in which some factors are monotone; by default, those with digits in every label."""

    def monotone(tasks: bp.Tasks, outcome: Any = None) -> None:
        levels = tasks.design.levels
        numeric = [name for name in levels if all(any(map(str.isdigit, label)) for label in levels[name])]
        chosen = [tasks.design.factor_index(name) for name in factors or numeric]
        if not chosen:
            raise bp.InputError(
                "No factor has digits in every label. Name the ordered ones: ordered('price')."
            )
        worths = []
        for f, (name, labels) in enumerate(levels.items()):
            if len(labels) == 1:
                worths.append(jnp.zeros(1))
            elif f in chosen and len(labels) > 2:  # two levels are monotone anyway
                # The change from the first level to the last, and how it divides among the steps.
                change = numpyro.sample(f"{name} change", dist.Normal(0, 2))
                steps = numpyro.sample(f"{name} steps", dist.Dirichlet(jnp.ones(len(labels) - 1)))
                worths.append(change * jnp.append(0, jnp.cumsum(steps)))
            else:
                worths.append(numpyro.sample(f"{name} worth", dist.ZeroSumNormal(1.0, (len(labels),))))
        logits = (tasks.onehot[:, 0] - tasks.onehot[:, 1]) @ jnp.concatenate(worths)
        with numpyro.plate("task", tasks.size):
            numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)

    return monotone


model = ordered()
