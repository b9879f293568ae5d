"""Small studies and programs that several test files use."""

import json
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import bayespolicy as bp
from bayespolicy.data.design import space_of

CASES = Path(__file__).parent / "cases"


def case(name):
    return json.loads((CASES / f"{name}.json").read_text())


def case_names(prefix):
    return sorted(path.stem for path in CASES.glob(f"{prefix}_*.json"))


def study(design, groups=None, alternatives=2, respondents=20, none=False, seed=0):
    """One simulated task per respondent, with groups in exactly the given shares and arbitrary answers."""
    rng = np.random.default_rng(seed)
    groups = groups or {"all": 1.0}
    member = np.repeat(list(groups), [round(share * respondents) for share in groups.values()])
    levels = space_of(design).sample(rng, (respondents * alternatives,))
    frame = pd.DataFrame({f: np.array(design.levels[f])[levels[:, i]] for i, f in enumerate(design.factors)})
    frame["id"] = np.repeat(np.arange(respondents), alternatives)
    frame["group"] = pd.Categorical(np.repeat(member, alternatives), list(groups))
    frame["y"] = np.eye(alternatives, dtype=int)[rng.integers(alternatives, size=respondents)].ravel()
    if alternatives == 1:
        frame["y"] = rng.normal(size=respondents)
    frame["out"] = np.tile(np.arange(alternatives) == alternatives - 1, respondents) * 1
    return bp.read(
        frame.assign(task=1),
        outcome="y",
        respondent="id",
        task="task",
        covariates=["group"],
        design=design,
        none={"out": 1} if none else None,
    )


def _normal(name, *shape):
    return numpyro.sample(name, dist.Normal(0, 1).expand(shape).to_event(len(shape)))


def pairwise_utility(tasks):
    x, width = tasks.onehot, tasks.onehot.shape[-1]
    main = _normal("main", len(tasks.categories["group"]), width)[tasks.covariates["group"]]
    return jnp.einsum("tal,tl->ta", x, main) + jnp.sum((x @ _normal("pair", width, width)) * x, axis=-1) / 2


def observe(tasks, logits, outcome):
    with numpyro.plate("task", tasks.size):
        family = dist.Bernoulli if logits.ndim == 1 else dist.Categorical
        numpyro.sample("outcome", family(logits=logits), obs=outcome)


def utility_model(tasks, outcome=None):
    utility = numpyro.deterministic("utility", pairwise_utility(tasks))
    observe(tasks, utility[:, 0] - utility[:, 1], outcome)


def rating_model(tasks, outcome=None):
    mean = pairwise_utility(tasks)[:, 0]
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Normal(mean, 1.0), obs=outcome)


def matchup_model(tasks, outcome=None):
    utility, x = pairwise_utility(tasks), tasks.onehot
    matchup = _normal("matchup", x.shape[-1], x.shape[-1])
    observe(tasks, utility[:, 0] - utility[:, 1] + jnp.sum((x[:, 0] @ matchup) * x[:, 1], axis=-1), outcome)


def spread_draws(main, sd, **constants):
    """Draws whose `main` has exactly this mean, and independent entries of exactly this deviation."""
    main = np.asarray(main, dtype=float)
    steps = np.concatenate([np.eye(main.size), -np.eye(main.size)]).reshape(-1, *main.shape)
    draws = {"main": main + steps * sd * np.sqrt((len(steps) - 1) / 2)}
    draws |= {
        name: np.broadcast_to(value, (len(steps), *np.shape(value))) for name, value in constants.items()
    }
    return {name: values[None] for name, values in draws.items()}


@cache
def case_fit(name):
    spec = case(name)
    data = study(bp.Design(spec["levels"], spec["probabilities"]), spec["groups"])
    draws = spread_draws(
        spec["main"], spec["main_sd"], **{k: spec[k] for k in ("pair", "matchup") if k in spec}
    )
    return bp.Fit.from_draws(matchup_model if "matchup" in spec else utility_model, data, draws)


def case_game(spec):
    players = [
        bp.Player(p["name"], allow=p["allow"], primary=bp.Primary(**p["primary"]) if "primary" in p else None)
        for p in spec["players"]
    ]
    return bp.Game(*players, voters="group", turnout=spec.get("turnout"))


def solve_case(name, **options):
    spec = case(name)
    penalty = getattr(bp, spec["penalty"]["kind"])(spec["penalty"]["strength"])
    if "players" in spec:
        return bp.minimax(case_fit(name), case_game(spec), penalty, **options)
    among = {"group": spec["among"]} if "among" in spec else None
    return bp.optimize(
        case_fit(name),
        penalty,
        opponent=spec.get("opponent"),
        allow=spec.get("allow"),
        among=among,
        **options,
    )
