"""What a designed second wave brings: regret, coverage, D-efficiency, and the expected standard errors.

Each replication makes a new world of five factors of three levels, whose values are known by enumeration.
A pilot of 60 respondents is followed by a wave of 240, all with ten pairs. The answers go through
`read_answers` and `combine`. Regret is the loss in the penalised value or, in the game, the exploitability.
Choosing a wave costs more than analysing it, so each is answered several times. Errors are over the worlds.
"""

import itertools
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.special import expit, rel_entr, softmax
from studies import Study, show

import bayespolicy as bp

FACTORS, LEVELS, TASKS, PILOT, WAVE = 5, 3, 10, 60, 240
TYPES = 64  # of respondent, in opposite pairs
STRENGTH = 0.05
DESIGN = bp.Design({f"x{i + 1}": range(LEVELS) for i in range(FACTORS)})
PROFILES = np.indices((LEVELS,) * FACTORS).reshape(FACTORS, -1).T
ONEHOT = np.eye(LEVELS)[PROFILES]
EVEN = np.full((FACTORS, LEVELS), 1 / LEVELS)
GAME = bp.Game(bp.Player("A", allow={"x1": ["0"]}), bp.Player("B", allow={"x1": ["1"]}))
REFERENCES = [np.vstack([np.eye(LEVELS)[side], EVEN[1:]]) for side in range(2)]  # of the game's players
PAIRS = np.triu(np.kron(1 - np.eye(FACTORS), np.ones((LEVELS, LEVELS)))).nonzero()


def own_program(tasks: bp.Tasks, outcome: Any = None) -> None:
    x = tasks.onehot
    main = numpyro.sample("main", dist.Normal(0, 0.5).expand([x.shape[-1]]).to_event(1))
    pair = numpyro.sample("pair", dist.Normal(0, 0.15).expand([len(PAIRS[0])]).to_event(1))
    utility = x @ main + (x[..., PAIRS[0]] * x[..., PAIRS[1]]) @ pair
    numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)


@dataclass(frozen=True)
class Case:
    """Main effects have the standard deviation 0.3."""

    most: float  # regret after a wave for the policy, over that after a random one
    model: Any = None
    pairs: float = 0.15  # the standard deviations of the interactions
    triples: float = 0.0
    spread: float = 0.0  # of respondents' own part-worths
    game: bool = False
    draws: int = 100
    answers: int = 2  # times that a wave is answered
    share: float = 1.0  # of the replications


CASES = {
    "Logit": Case(0.6),
    "respondents who differ": Case(0.8, spread=0.5, share=0.4),
    "three-way terms": Case(1.0, triples=0.1, share=0.3),
    "game": Case(0.8, game=True, draws=16, answers=1, share=0.4),
    "own program": Case(0.8, own_program, draws=400, share=0.3),
    "Hierarchical": Case(
        0.8, bp.models.Hierarchical(), pairs=0, spread=0.5, draws=300, answers=1, share=0.05
    ),
}


@dataclass(frozen=True)
class World:
    case: Case
    seed: int

    @cached_property
    def utility(self) -> np.ndarray:
        """``[type, profile]``."""
        rng = np.random.default_rng([self.seed, 0])
        shared = np.zeros(len(PROFILES))
        for order, sd in enumerate((0.3, self.case.pairs, self.case.triples), 1):
            for columns in itertools.combinations(PROFILES.T, order):
                shared += rng.normal(0, sd, (LEVELS,) * order)[columns]
        if not self.case.spread:
            return shared[None]
        own = rng.normal(0, self.case.spread, (TYPES // 2, FACTORS, LEVELS))
        return shared + np.einsum("tfl,pfl->tp", np.concatenate([own, -own]), ONEHOT)

    @cached_property
    def wins(self) -> np.ndarray:
        """``[profile, opponent]``."""
        return expit(self.utility[:, :, None] - self.utility[:, None]).mean(axis=0)

    def answered(self, questionnaire: pd.DataFrame, wave: int) -> bp.Conjoint:
        """One respondent for each version. The waves of one number share their people and their noise."""
        rng = np.random.default_rng([self.seed, wave])
        levels = questionnaire[list(DESIGN.factors)].astype(int).to_numpy()
        shown = np.ravel_multi_index(levels.T, (LEVELS,) * FACTORS).reshape(-1, TASKS, 2)
        utility = self.utility[rng.integers(len(self.utility), size=(len(shown), 1, 1)), shown]
        picks = (utility + rng.gumbel(size=shown.shape)).argmax(axis=-1) + 1
        answers = pd.DataFrame(picks).add_prefix("Q")
        choices = list(answers)
        answers["saw"] = answers.index + 1
        return bp.read_answers(answers, questionnaire, choices=choices, version="saw", design=DESIGN)

    @cached_property
    def payoff(self) -> np.ndarray:
        """``[profile]``, against random opponents."""
        return self.wins.mean(axis=1)

    @cached_property
    def optimum(self) -> np.ndarray:
        return best(self.payoff, EVEN)

    def regret(self, policies: np.ndarray) -> float:
        """Of ``[player, factor, level]`` policies."""
        if not self.case.game:
            return objective(self.optimum, self.payoff, EVEN) - objective(policies[0], self.payoff, EVEN)
        payoffs = [self.wins @ chances(other) for other in policies[::-1]]
        return sum(map(shortfall, policies, payoffs, REFERENCES))

    def scores(self, result: bp.Result) -> dict[str, float]:
        """Those of one analysis."""
        table = result.summary()
        policies = table["estimate"].to_numpy().reshape(-1, FACTORS, LEVELS)
        if self.case.game:
            return {"regret": self.regret(policies)}
        value = result.summary("debiased").loc["value"]
        truth = chances(policies[0]) @ self.payoff
        ends = table[["delta_low", "delta_high", "posterior_low", "posterior_high"]].to_numpy().T
        delta, posterior = ((ends[::2] <= self.optimum.ravel()) & (self.optimum.ravel() <= ends[1::2])).mean(
            1
        )
        return {
            "regret": self.regret(policies),
            "policy covered, Delta": delta,
            "policy covered, posterior": posterior,
            "value covered": float(value["low"] <= truth <= value["high"]),
            "value withheld": float(np.isnan(value["estimate"])),
            "value's bias, in errors": (value["estimate"] - truth) / value["se"],
        }


def chances(policy: np.ndarray) -> np.ndarray:
    return policy[np.arange(FACTORS), PROFILES].prod(axis=1)


def objective(policy: np.ndarray, payoff: np.ndarray, reference: np.ndarray) -> float:
    return float(chances(policy) @ payoff - STRENGTH * rel_entr(policy, reference).sum())


def best(payoff: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The best policy, by coordinate ascent from the reference and from random starts."""
    found = []
    for policy in [reference.copy(), *np.random.default_rng(0).dirichlet([0.3] * LEVELS, (3, FACTORS))]:
        for f in [*range(FACTORS)] * 60:
            policy[f] = 1
            weights = reference[f] * softmax((chances(policy) * payoff) @ ONEHOT[:, f] / STRENGTH)
            policy[f] = weights / weights.sum()
        found.append(policy)
    return max(found, key=lambda policy: objective(policy, payoff, reference))


def shortfall(policy: np.ndarray, payoff: np.ndarray, reference: np.ndarray) -> float:
    return objective(best(payoff, reference), payoff, reference) - objective(policy, payoff, reference)


def replication(name: str, seed: int) -> dict[str, float]:
    case = CASES[name]
    world = World(case, seed)
    fit = partial(bp.fit, model=case.model, draws=case.draws, seed=seed, progress=False)
    solve = partial(bp.minimax, game=GAME) if case.game else bp.optimize
    solve = partial(solve, penalty=bp.KL(STRENGTH), progress=False)
    pilot = world.answered(bp.questionnaire(DESIGN, tasks=TASKS, versions=PILOT, seed=2 * seed), 1)
    fitted = fit(pilot)
    sources = {"random": DESIGN, **({"D-efficient": fitted} if name == "Logit" else {})}
    rows = {}
    for aim, source in (sources | {"policy": solve(fitted)}).items():
        wave = bp.questionnaire(source, tasks=TASKS, versions=WAVE, seed=2 * seed + 1, progress=False)
        studies = [bp.combine(pilot, world.answered(wave, 2 + time)) for time in range(case.answers)]
        scores = pd.DataFrame([world.scores(solve(fit(both))) for both in studies]).mean()
        rows |= scores.add_prefix(f"{aim}: ").to_dict()
    return rows | {"policy: expected regret": wave.attrs["criterion"] / wave.attrs["random_criterion"]}


def ratio(top: pd.Series, bottom: pd.Series) -> dict[str, float]:
    """That of two means, with its Monte Carlo error."""
    found = top.mean() / bottom.mean()
    return {"figure": found, "error": (top - found * bottom).sem() / bottom.mean(), "replications": len(top)}


def mean(values: pd.Series) -> dict[str, float]:
    return {"figure": values.mean(), "error": values.sem(), "replications": values.count()}


def waves(study: Study, name: str) -> dict[tuple[str, str], dict[str, float]]:
    case = CASES[name]
    runs = study.repeat(f"planning-{name}", partial(replication, name), case.share)
    rows = {
        column: ratio(values, runs["random: regret"]) if column.endswith(": regret") else mean(values)
        for column, values in runs.drop(columns="random: regret").items()
    }
    for column in runs.filter(like="value covered"):  # among those that were given
        rows[column] = ratio(runs[column], 1 - runs[column.replace("covered", "withheld")])
    regret = rows["policy: regret"]["figure"]
    if not study.quick and regret > min(case.most, rows.get("D-efficient: regret", {"figure": 1})["figure"]):
        study.misses.append(f"{name}: the regret is {regret:.2f} of a random wave's")
    for column in runs.filter(regex="policy: .* covered"):
        if not case.triples and not study.quick:
            study.require(f"{name}, {column}", rows[column]["figure"], 0.92)
    return {(name, figure): row for figure, row in rows.items()}


def d_error(sd: float, seed: int) -> float:
    """That of 24 pairs at zero effects, over the optimum's: no ties, and all else in balance."""

    def main_effects(tasks: bp.Tasks, outcome: Any = None) -> None:
        utility = tasks.onehot @ numpyro.sample("main", dist.Normal(0, sd).expand([12]).to_event(1))
        numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)

    design = bp.Design({name: range(3) for name in "abcd"})
    prior = bp.fit(bp.simulate(design, main_effects, {"main": np.zeros(12)}), main_effects, prior_only=True)
    wave = bp.questionnaire(prior, tasks=24, versions=1, explore=0, seed=seed, progress=False)
    x = np.eye(3)[wave[list("abcd")].astype(int)].reshape(24, 2, 12)
    differences = x[:, 0] - x[:, 1]
    spectrum = np.linalg.eigvalsh(differences.T @ differences / 24)[4:]  # all 1 at the optimum
    return float(np.exp(-np.log(spectrum).mean()))


def errors_against_replications(name: str, replications: int) -> dict[tuple[str, str], dict[str, float]]:
    """Expected standard errors over those that `replicate` finds, for each entry that is farthest off."""
    world = World(CASES[name], 0)
    model = bp.models.Logit("none")
    fit = partial(bp.fit, model=model, draws=8, progress=False)
    solve = partial(bp.optimize, penalty=bp.KL(STRENGTH), progress=False)
    pilot = fit(world.answered(bp.questionnaire(DESIGN, tasks=TASKS, versions=4 * PILOT), 1))
    wave = bp.questionnaire(solve(pilot), tasks=TASKS, versions=WAVE, progress=False)

    def with_pilot(alone: bp.Fit) -> bp.Result:
        return solve(alone if alone.method == "from_draws" else fit(bp.combine(pilot.data, alone.data)))

    sizes = [WAVE, 4 * WAVE]
    options: dict[str, Any] = {"fitting": {"draws": 4}, "analysis": with_pilot, "progress": False}
    runs = bp.replicate(wave, pilot, respondents=sizes, replications=replications, **options)
    expected = bp.expected_errors(solve(pilot), wave, respondents=sizes, progress=False).droplevel(0)
    rows = {}
    for size in sizes:
        found = runs["se"].sel(respondents=size, interval="delta").to_pandas()
        worst = abs(np.log(expected[size] / found.mean())).idxmax()
        rows[name, f"standard errors at {size}"] = ratio(
            expected[size][worst] + 0 * found[worst], found[worst]
        )
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", bp.AnalysisWarning)
    study = Study(__doc__, replications=60, quick=2)
    table = {}
    for case_name in list(CASES)[: 1 if study.quick else None]:
        table |= waves(study, case_name)
    for prior_sd in (0.25, 0.5):
        found = pd.Series([d_error(prior_sd, seed) for seed in range(3)])
        table[f"prior sd {prior_sd}", "D-error"] = mean(found)
    for case_name in list(CASES)[:2]:  # with fewer than ten, the worst entry's own noise is near the limit
        table |= errors_against_replications(case_name, max(study.replications // 6, 10))
    for (case_name, figure), row in table.items():
        limit = 0.05 if figure == "D-error" else 0.15 if figure.startswith("standard") else np.inf
        if abs(row["figure"] - 1) > limit:
            study.misses.append(f"{case_name}, {figure}: {row['figure']:.3f}")
    show("Ratios and coverages, with their Monte Carlo errors", table, ["case", "figure"])
    study.finish()
