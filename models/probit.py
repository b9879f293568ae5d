"""A probit model of paired choices: normal, not logistic, noise in each respondent's comparison.

Run it with ``bayespolicy optimize FILE ... --model models/probit.py:model``.
"""

from typing import Any

import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm

import bayespolicy as bp


def model(tasks: bp.Tasks, outcome: Any = None) -> None:
    """Each level has a worth, and the chance that the first profile wins is Φ of the difference."""
    worth = numpyro.sample("worth", dist.Normal(0, 0.5).expand([tasks.onehot.shape[-1]]).to_event(1))
    difference = (tasks.onehot[:, 0] - tasks.onehot[:, 1]) @ worth
    # As logits, so that a lopsided pair does not round to a probability of 0 or 1.
    logits = norm.logcdf(difference) - norm.logcdf(-difference)
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)
