"""Paired choices in which respondents lean towards the profile that is shown first, or second.

Values average over both orders, so no policy gains from the lean. It still matters: choices that it
decides are choices that the profiles do not.

Run it with ``bayespolicy optimize FILE ... --model models/position.py:model``.
"""

from typing import Any

import numpyro
import numpyro.distributions as dist

import bayespolicy as bp


def model(tasks: bp.Tasks, outcome: Any = None) -> None:
    """A logit with an intercept. It records no utility, as utilities alone do not give its probabilities."""
    worth = numpyro.sample("worth", dist.Normal(0, 1).expand([tasks.onehot.shape[-1]]).to_event(1))
    lean = numpyro.sample("lean", dist.Normal(0, 1))
    logits = lean + (tasks.onehot[:, 0] - tasks.onehot[:, 1]) @ worth
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)
