"""Programs for pairs as users write them: in plain NumPyro, and from the pieces under `bp.models`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm

import bayespolicy as bp

PARTY = "R_Partisanship"
AGE = "R_Age"


def normal(name: str, *shape: int, mean: Any = 0.0, sd: Any = 1.0) -> jax.Array:
    """A site of independent normal numbers."""
    return numpyro.sample(name, dist.Normal(mean, sd).expand(shape).to_event(len(shape)))


def choose(tasks: bp.Tasks, outcome: Any, **chance: Any) -> None:
    """The outcome's site, from `logits` or `probs`."""
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Bernoulli(**chance), obs=outcome)


def logit(tasks: bp.Tasks, outcome: Any = None) -> None:
    """One part-worth for each level."""
    utility = tasks.onehot @ normal("beta", tasks.onehot.shape[-1])
    choose(tasks, outcome, logits=utility[:, 0] - utility[:, 1])


def probit(tasks: bp.Tasks, outcome: Any = None) -> None:
    """The same, with normal noise."""
    utility = tasks.onehot @ normal("beta", tasks.onehot.shape[-1])
    choose(tasks, outcome, probs=norm.cdf(utility[:, 0] - utility[:, 1]))


def pairs(tasks: bp.Tasks, outcome: Any = None) -> None:
    """An effect for each two levels, shrunk by one learned scale."""
    x = tasks.onehot
    width = x.shape[-1]
    above = np.triu_indices(width, 1)
    scale = numpyro.sample("scale", dist.HalfNormal(0.1))
    table = jnp.zeros((width, width)).at[above].set(scale * normal("raw", len(above[0])))
    utility = x @ normal("beta", width) + jnp.sum((x @ table) * x, axis=-1)
    choose(tasks, outcome, logits=utility[:, 0] - utility[:, 1])


def lapse(tasks: bp.Tasks, outcome: Any = None) -> None:
    """Part-worths for each party, a lean towards the first profile, and some choices made at random."""
    beta = normal("beta", len(tasks.categories[PARTY]), tasks.onehot.shape[-1])
    utility = jnp.einsum("tal,tl->ta", tasks.onehot, beta[tasks.covariates[PARTY]])
    attentive = jax.nn.sigmoid(utility[:, 0] - utility[:, 1] + normal("lean"))
    rate = numpyro.sample("lapse", dist.Beta(1, 9))
    choose(tasks, outcome, probs=rate / 2 + (1 - rate) * attentive)


def logit_from_pieces(tasks: bp.Tasks, outcome: Any = None) -> None:
    """`logit`, with part-worths that sum to zero."""
    bp.models.observe(tasks, bp.models.part_worths(tasks), outcome)


def probit_from_pieces(tasks: bp.Tasks, outcome: Any = None) -> None:
    """`probit`, likewise."""
    utility = bp.models.part_worths(tasks)
    difference = utility[:, 0] - utility[:, 1]
    bp.models.observe(tasks, norm.logcdf(difference) - norm.logcdf(-difference), outcome)


def pairs_from_pieces(tasks: bp.Tasks, outcome: Any = None) -> None:
    """`pairs`, likewise."""
    bp.models.observe(tasks, bp.models.part_worths(tasks) + bp.models.interactions(tasks), outcome)


def lapse_from_pieces(tasks: bp.Tasks, outcome: Any = None) -> None:
    """`lapse`, likewise."""
    utility = normal("lean") * np.array([1.0, 0.0])
    for index, party in enumerate(tasks.categories[PARTY]):
        belongs = tasks.covariates[PARTY][:, None] == index
        utility = utility + belongs * bp.models.part_worths(tasks, sd=1, name=f"part_worth_{party}")
    bp.models.observe(tasks, utility, outcome, lapse=numpyro.sample("lapse", dist.Beta(1, 9)))


def by_age(tasks: bp.Tasks, outcome: Any = None) -> None:
    """Part-worths for each party, which move with age."""
    width = tasks.onehot.shape[-1]
    decades = (tasks.covariates[AGE] - 50) / 10
    beta = normal("beta", len(tasks.categories[PARTY]), width)[tasks.covariates[PARTY]]
    beta += decades[:, None] * normal("slope", width, sd=0.1)
    utility = jnp.einsum("tal,tl->ta", tasks.onehot, beta)
    choose(tasks, outcome, logits=utility[:, 0] - utility[:, 1])


def priced(tasks: bp.Tasks, outcome: Any = None) -> None:
    """Part-worths, and a clear dislike of the price."""
    bp.models.observe(tasks, bp.models.part_worths(tasks, sd=0.3) - tasks.numeric["price"], outcome)


def attention_from_beta(tasks: bp.Tasks, outcome: Any = None) -> None:
    """Each respondent's utilities are scaled by their attention, which has a Beta distribution."""
    mean = numpyro.sample("mean", dist.Beta(4, 2))
    total = numpyro.sample("total", dist.LogNormal(2, 0.3))
    with numpyro.plate("respondent", tasks.n_respondents):
        attention = numpyro.sample("attention", dist.Beta(mean * total, (1 - mean) * total))
    bp.models.observe(tasks, attention[tasks.respondent, None] * bp.models.part_worths(tasks, sd=1), outcome)


def attention_from_normal(tasks: bp.Tasks, outcome: Any = None) -> None:
    """The same, with a logit-normal distribution."""
    centre = normal("centre", mean=0.7)
    spread = numpyro.sample("spread", dist.LogNormal(-0.3, 0.3))
    with numpyro.plate("respondent", tasks.n_respondents):
        attention = jax.nn.sigmoid(centre + spread * normal("raw"))
    bp.models.observe(tasks, attention[tasks.respondent, None] * bp.models.part_worths(tasks, sd=1), outcome)
