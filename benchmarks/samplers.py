"""HMC against NumPyro's default NUTS, with the default `Logit` on Ono and Burden's presidential tasks.

Each makes 1,000 draws. Times include set-up and compilation. NUTS takes several minutes.
"""

import sys
import time
from collections.abc import Callable

import arviz as az
import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import bayespolicy as bp


def default_nuts(data: bp.Conjoint) -> bp.Fit:
    """Four chains of NumPyro's NUTS, with every tuning option at its default."""
    model = bp.models.Logit()
    settings = {"num_warmup": 500, "num_samples": 250, "num_chains": 4, "chain_method": "sequential"}
    mcmc = MCMC(NUTS(model), progress_bar=False, **settings)
    mcmc.run(jax.random.key(0), data.tasks, data.outcome)
    return bp.Fit.from_draws(model, data, mcmc.get_samples(group_by_chain=True))


def mixing(arrays: list[np.ndarray]) -> tuple[float, float]:
    """The least bulk effective sample size and the largest rank-normalised R-hat, by ArviZ."""
    entries = [entry for a in arrays for entry in np.moveaxis(a.reshape(*a.shape[:2], -1), -1, 0)]
    return min(float(az.ess(entry)) for entry in entries), max(float(az.rhat(entry)) for entry in entries)


def measure(fitting: Callable[[], bp.Fit]) -> tuple[dict[str, float], pd.DataFrame]:
    """One method's figures, and its policy."""
    wall, cpu = time.perf_counter(), time.process_time()
    fit = fitting()
    row = {"wall s": time.perf_counter() - wall, "CPU s": time.process_time() - cpu}
    result = bp.optimize(fit, bp.KL(0.05), progress=False)
    drawn = [result.tree["posterior"][name].to_numpy() for name in ("policy", "value")]
    row["ESS, policy and Q"], first = mixing(drawn)
    row["ESS, parameters"], second = mixing(list(fit.draws.values()))
    return row | {"R-hat": max(first, second)}, result.summary()


def main() -> list[str]:
    """Print the figures, and return the targets that were missed."""
    data = bp.datasets.ono_burden()
    methods = {
        "laplace": lambda: bp.fit(data, progress=False),
        "hmc": lambda: bp.fit(data, method="hmc", progress=False),
        "default NUTS": lambda: default_nuts(data),
    }
    rows, policies = {}, {}
    for name, fitting in methods.items():
        rows[name], policies[name] = measure(fitting)
        print(name, {key: round(value, 3) for key, value in rows[name].items()}, flush=True)
    hmc, nuts = rows["hmc"], rows["default NUTS"]
    misses = [] if hmc["R-hat"] < 1.02 else ["R-hat"]
    for what, target in (("ESS, policy and Q", 10), ("ESS, parameters", 3)):
        for clock in ("wall s", "CPU s"):
            ratio = hmc[what] / hmc[clock] / (nuts[what] / nuts[clock])
            print(f"{what} per {clock}: HMC is {ratio:.1f} times NUTS (target {target})")
            misses += [f"{what} per {clock}"] * (ratio < target)
    means = np.array([table.posterior_mean for table in policies.values()])
    gap = (np.ptp(means, axis=0) / policies["hmc"].posterior_sd).max()
    print(f"The three policies differ by at most {gap:.2f} posterior standard deviations (target 0.33)")
    return misses + ["agreement"] * int(gap > 1 / 3)


if __name__ == "__main__":
    missed = main()
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
