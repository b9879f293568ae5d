"""A user's NumPyro program, and how to run it with a draw substituted."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import MEMORY, Array, in_traced_batches
from bayespolicy._compile import traced_once
from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.choices import UNAVAILABLE
from bayespolicy.data.design import Design
from bayespolicy.data.outcomes import OutcomeKind
from bayespolicy.data.tasks import OWN, Tasks, optional_arrays
from bayespolicy.models.likelihood import CompositeAnswers
from bayespolicy.models.protocol import OutcomeModel
from bayespolicy.programs import distributions
from bayespolicy.programs.conditioning import conditioned
from bayespolicy.programs.pinning import require_unchanged
from bayespolicy.programs.tracing import Message, Trace, trace_model, unshared

Params = Mapping[str, Array]
ORDER = "bayespolicy.order"  # the entry of a draw that undoes label switching among latent classes
_TIED = MEMORY // 2**10  # respondents' variables held at a time for one draw, among a batch of draws


class Site(NamedTuple):
    """A latent site."""

    name: str
    shape: tuple[int, ...]  # for a respondent's site, that of one respondent's value
    classes: int = 0  # the values that a respondent's discrete site can take


class Observed(NamedTuple):
    """An observed site, other than the outcome, whose entries are the answers of tasks or of respondents."""

    name: str
    by_task: bool
    axis: int  # that runs over those

    def arranged(self, values: Array) -> jax.Array:
        """Some values for its entries, as ``[task or respondent, entry]``."""
        return jnp.moveaxis(values, self.axis, 0).reshape(values.shape[self.axis], -1)

    def log_probs(self, trace: Trace, scaled: bool = True) -> jax.Array:
        """``[task or respondent, entry]``, with 0 for an empty one."""
        return self.arranged(distributions.entry_log_probs(trace[self.name], scaled))


class Agent(NamedTuple):
    """All that a program knows of a respondent. Arrays may have a leading axis of agents or respondents."""

    covariates: Mapping[str, Array]
    noise: Array  # standard normal numbers that set the continuous latent variables
    latent_class: Array  # numbers the combinations of the discrete ones


@dataclass(frozen=True)
class Program:
    """A program that keeps the contract, with what inspecting it showed.

    Two that compare equal make the same predictions, and so share compiled code.
    """

    model: OutcomeModel = field(compare=False)
    fingerprint: Hashable
    design: Design
    categories: tuple[tuple[str, tuple[str, ...]], ...]
    covariates: tuple[str, ...]  # all of the study's
    responses: tuple[str, ...]  # likewise
    layout: tuple[bool, ...]  # which alternatives are "none" in the most usual task
    offers_none: bool
    outcome: OutcomeKind  # that of the most usual task
    study_outcome: OutcomeKind  # wider, if the usual task is padded
    link: str  # "logit" or "identity": the scale of `scores`
    sites: tuple[Site, ...]  # shared by all respondents
    continuous: tuple[Site, ...]  # a respondent's own
    discrete: tuple[Site, ...]  # a respondent's own
    records_utility: bool
    outcome_covariates: tuple[str, ...] = ()  # those on which predictions depend, given the latent class
    class_covariates: tuple[str, ...] = ()  # those on which the latent class depends
    observed: tuple[Observed, ...] = ()
    measures: tuple[str, ...] = ()  # those of them that say something of a respondent's own variables
    measured: tuple[str, ...] = ()  # the continuous sites that are drawn given the measures
    optional_covariates: tuple[str, ...] = ()  # those that only measures read, which may be missing
    tied: int = 0  # if respondents' own variables depend on one another, how many are run together
    obstacle: str | None = None  # why it cannot predict for new tasks
    warnings: tuple[WarningRecord, ...] = field(default=(), compare=False)
    same_numbers: Callable[[], bool] | None = field(default=None, compare=False)  # if it has a callback
    status_quo: tuple[tuple[str, float], ...] = ()  # its covariates, where a question gives everybody one
    withheld: tuple[int, ...] = ()  # places of the layout that are unavailable in the tasks that it is run on

    @property
    def even(self) -> float:
        """The score of a task whose utilities are all 0."""
        return self.outcome.even if self.link == "identity" else 0.0

    @property
    def places(self) -> np.ndarray:
        """Those of its layout that hold a product."""
        return np.setdiff1d(np.flatnonzero(np.logical_not(self.layout)), self.withheld)

    @property
    def n_classes(self) -> int:
        """The number of combinations of the discrete latent variables; 1 if there are none."""
        return math.prod(site.classes for site in self.discrete)

    @property
    def n_noise(self) -> int:
        """The number of continuous latent variables of one respondent."""
        return sum(math.prod(site.shape) for site in self.continuous)

    @property
    def read_covariates(self) -> list[str]:
        """All on which predictions depend."""
        return list(dict.fromkeys([*self.outcome_covariates, *self.class_covariates]))

    def require_route(self) -> None:
        """Refuse to predict with a program that would not mean at new tasks what it meant in its fit."""
        if self.obstacle is not None:
            raise InputError(self.obstacle)
        require_unchanged(self.model.name, self.same_numbers)

    def run(
        self,
        params: Params,
        tasks: Tasks,
        noise: Array | None = None,
        latent_class: Array | int = 0,
        outcome: Array | None = None,
        seed: Array | int = 0,
        from_normal: Callable[[Any, Array], Array] = distributions.from_normal,
    ) -> Trace:
        """Trace the program. The outcome's distribution leaves out unavailable alternatives.

        Respondents' continuous variables come from `params` if it has them, else from `noise`
        (``[respondent, n_noise]``, or one row for all). Their discrete ones come from `latent_class`.
        """
        if self.discrete and ORDER in params:
            latent_class = jnp.asarray(params[ORDER])[latent_class]
        digits = _digits(latent_class, [site.classes for site in self.discrete])
        classes = {site.name: digit for site, digit in zip(self.discrete, digits, strict=True)}
        normals = {} if noise is None else self._by_site(noise)

        def value(site: Message) -> Any:
            name = site["name"]
            if site["type"] not in ("sample", "param") or site.get("is_observed"):
                return None
            if name in classes:
                return _class_value(site["fn"], classes[name])
            if name in params:
                return jnp.asarray(unshared(params[name]))
            if name in normals:
                return from_normal(site["fn"], jnp.broadcast_to(normals[name], site["fn"].shape()))
            if name == "outcome":
                return distributions.placeholder(site)
            if site["type"] == "sample" and site["value"] is None:
                raise InputError(
                    f"The site {name!r} has no draws, since the program did not have it at first. Give a "
                    "program the same sites for any tasks, and keep numpyro.sample outside jax.jit."
                )
            return None

        trace = trace_model(
            self.model, tasks, None if outcome is None else self.observable(outcome), value, seed
        )
        if optional_arrays(tasks).available is not None and "outcome" in trace:
            written = trace["outcome"]["fn"]
            trace["outcome"] |= {"fn": distributions.restricted(written, tasks.available), "written": written}
        return trace

    def run_for_new(
        self, params: Params, tasks: Tasks, noise: Array, latent_class: Array | int
    ) -> tuple[Trace, Array]:
        """`run`, with each respondent's variables drawn given their measures.

        The second part is the ``[respondent]`` log probability of the class, but for a constant of theirs.
        """
        count = tasks.n_respondents
        if not self.measures or any(name in params for name in self.measured):
            trace = self.run(params, tasks, noise, latent_class)
            return trace, jnp.broadcast_to(self.class_log_probability(trace), count)
        known = {name: x for name, x in tasks.respondent_covariates.items() if name in self.read_covariates}
        noises = jnp.broadcast_to(noise, (count, self.n_noise))
        agents = Agent(known, noises, jnp.broadcast_to(latent_class, count))
        own, shares = jax.vmap(partial(self._given_measures, params))(agents)
        return self.run({**params, **own}, tasks, noise, latent_class), shares

    def observable(self, outcome: Array) -> Array:
        """Answers that a program's distribution can hold: `log_likelihood` deals with composite ones."""
        return self.study_outcome.plain(outcome) if self.study_outcome.is_composite(outcome) else outcome

    def log_likelihood(self, trace: Trace, outcome: Array, scaled: bool = True) -> jax.Array:
        """``[task]``, with the program's masks and, if `scaled`, scales."""
        fn = trace["outcome"]["fn"]
        if self.study_outcome.is_composite(outcome):
            fn = CompositeAnswers(self.study_outcome, distributions.bare(fn)).mask(distributions.mask_of(fn))
        return distributions.log_prob({**trace["outcome"], "fn": fn, "value": unshared(outcome)}, scaled)

    def log_predictive(self, trace: Trace, outcome: Array) -> jax.Array:
        """``[task]``: the log density of some answers, neither masked nor scaled."""
        site = {**trace["outcome"], "fn": distributions.unwrap(trace["outcome"]["fn"])}
        density = self.log_likelihood({"outcome": site}, outcome, scaled=False)
        support = site["fn"].support
        return density if support is None else jnp.where(support(self.observable(outcome)), density, -jnp.inf)

    def score(self, trace: Trace) -> jax.Array:
        """Predictions on the link's scale: ``[task]``, or ``[task, alternative]`` logits."""
        fn = trace["outcome"]["fn"]
        if self.link == "identity":
            return distributions.mean_of(fn)
        logits = distributions.logits_of(fn)
        if self.study_outcome.is_scalar:
            return logits
        return self.score_of(logits, logits > UNAVAILABLE / 2)

    def score_of(self, utility: Array, available: Array) -> Any:
        """The `score` that a logit model gives ``[task, alternative]`` utilities."""
        if self.study_outcome.is_scalar:
            return self.study_outcome.predictor(utility)
        centred = utility - jnp.mean(utility, axis=-1, keepdims=True, where=available)
        return jnp.where(available, centred, UNAVAILABLE)

    def mean(self, score: Array) -> Array:
        """The outcome's mean, or each alternative's probability, from a `score`."""
        return score if self.link == "identity" else self.study_outcome.probability(score)

    def reference_scores(self, params: Params, tasks: Tasks) -> jax.Array:
        """The scores by which a saved fit recognises its program."""
        noise = np.full(self.n_noise, 0.5)
        as_saved = partial(distributions.from_normal, as_saved=True)
        return self.score(self.run(params, tasks, noise, from_normal=as_saved))

    def reference_terms(self, params: Params, tasks: Tasks) -> jax.Array:
        """``[class, term]``: those of respondents who differ, and their classes' and answers' densities."""
        noise = np.cos(np.arange(tasks.n_respondents * self.n_noise)).reshape(
            tasks.n_respondents, self.n_noise
        )
        as_saved = partial(distributions.from_normal, as_saved=True)

        def terms(latent_class: Array) -> jax.Array:
            trace = self.run(params, tasks, noise, latent_class, from_normal=as_saved)
            densities = [
                self.class_log_probability(trace),
                *(site.log_probs(trace) for site in self.observed),
            ]
            return jnp.append(self.score(trace), jnp.array([x.mean() for x in densities]))

        return jax.vmap(terms)(jnp.arange(self.n_classes))

    def class_log_probability(self, trace: Trace) -> jax.Array:
        """``[respondent]``: the log probability of the latent class at which a trace was run."""
        sites = [{**trace[site.name], "fn": _unmasked(trace[site.name])} for site in self.discrete]
        return sum((distributions.respondent_log_prob(site, scaled=False) for site in sites), jnp.zeros(()))

    def unanswered(self, tasks: Tasks) -> Tasks:
        """Some tasks, with each of the study's responses empty."""
        return replace(tasks, responses=dict.fromkeys(self.responses, np.full(tasks.is_none.shape, np.nan)))

    def put_to(self, agent: Agent, tasks: Tasks) -> Tasks:
        """Some tasks, all put to one agent, who is the first of a few."""
        # A covariate on which nothing depends is left out of an agent; the program may still read it.
        unused = {name: 0 if name in dict(self.categories) else 0.0 for name in self.covariates}
        covariates = {**unused, **agent.covariates}
        for name, common in self.status_quo:
            covariates |= {OWN.format(name): covariates[name], name: common}
        return replace(
            self.unanswered(tasks),
            covariates={name: jnp.full(tasks.size, x) for name, x in covariates.items()},
            respondent=jnp.zeros(tasks.size, dtype=jnp.int32),
            n_respondents=self.tied or 2,  # not 1, so that a program that squeezes keeps its respondent axis
        )

    def group_noise(self, noise: Array) -> Array:
        """One respondent's noise and, if they are tied, the others'. Opposite points get opposite groups."""
        if not self.tied:
            return noise
        key = jax.random.key(distributions.seed_from(jnp.abs(noise[0])))
        others = jnp.sign(noise[0]) * jax.random.normal(key, (self.tied - 1, self.n_noise))
        return jnp.vstack([noise, others])

    def scores(self, params: Params, agents: Agent, levels: Array, exact: Array | None = None) -> Array:
        """``[agent, task, ...]``: the predictor of the same usual tasks, for several agents.

        `exact` is ``[task, alternative, numeric factor]``. Without it, each value is its level's.
        """

        def one(agent: Agent) -> Array:
            score = self.score(self._run_for(params, agent, levels, agent.latent_class, exact))
            padded = self.outcome.alternatives < self.study_outcome.alternatives and not self.withheld
            return self.outcome.predictor(score[:, : len(self.layout)]) if padded else score

        return self._over_agents(one, agents)

    def class_probabilities(self, params: Params, agents: Agent) -> Array:
        """``[agent, class]``: how respondents divide among the latent classes. Their own class is ignored."""

        def one(agent: Agent) -> Array:
            def of_class(latent_class: Array) -> Array:
                if self.measures:
                    return self._given_measures(params, agent._replace(latent_class=latent_class))[1]
                return self.class_log_probability(self._run_for(params, agent, self._blank, latent_class))[0]

            return jax.nn.softmax(jax.vmap(of_class)(jnp.arange(self.n_classes)))

        return self._over_agents(one, agents)

    def _run_for(
        self, params: Params, agent: Agent, levels: Array, latent_class: Array, exact: Array | None = None
    ) -> Trace:
        """Trace the program on profiles in the usual layout, for one agent."""
        tasks = self._usual_tasks(agent, levels, exact)
        if any(name not in params for name in self.measured):
            own, _ = self._given_measures(params, agent._replace(latent_class=latent_class))
            params = {**params, **{name: jnp.stack([value] * 2) for name, value in own.items()}}
        return self.run(params, tasks, self.group_noise(agent.noise), latent_class)

    def _given_measures(self, params: Params, agent: Agent) -> tuple[dict[str, Array], Array]:
        """An agent's `measured` sites, and the log density of their measures and latent class together."""
        tasks = self._usual_tasks(agent, self._blank)
        places = np.flatnonzero(
            [s.name in self.measured for s in self.continuous for _ in np.ndindex(s.shape)]
        )

        @traced_once
        def at(params: Params, free: Array) -> tuple[Array, dict[str, Array]]:
            numbers = jnp.zeros((2, self.n_noise)).at[:, places].set(free)
            trace = self.run(params, tasks, numbers, agent.latent_class, from_normal=_constrained)
            total = self.class_log_probability(trace)
            for name in self.measured:
                total += distributions.respondent_log_prob(trace[name], scaled=False)
                total += distributions.from_unconstrained(trace[name]["fn"], self._by_site(numbers)[name])[1]
            for measure in (site for site in self.observed if site.name in self.measures):
                total += measure.log_probs(trace, scaled=False).sum(axis=1)
            return total[0], {name: trace[name]["value"][0] for name in self.measured}

        if not self.measured:
            return {}, at(params, jnp.zeros(0))[0]
        free, log_integral = conditioned(lambda *given: at(*given)[0], dict(params), agent.noise[places])
        return at(params, free)[1], log_integral

    @property
    def _blank(self) -> jax.Array:
        """The levels of two tasks, for a run in which only the respondent matters."""
        return jnp.zeros((2, len(self.layout), len(self.design.factors)), dtype=jnp.int32)

    def _by_site(self, noise: Array) -> dict[str, Array]:
        ends = np.cumsum([math.prod(site.shape) for site in self.continuous], dtype=int)
        parts = zip(self.continuous, jnp.split(noise, ends, axis=-1), strict=False)
        return {site.name: part.reshape((*noise.shape[:-1], *site.shape)) for site, part in parts}

    def _usual_tasks(self, agent: Agent, levels: Array, exact: Array | None = None) -> Tasks:
        """Profiles in the usual layout, padded as the study's usual task is, and put to an agent."""
        if self.obstacle is not None:
            raise InputError(self.obstacle)
        padding = self.study_outcome.alternatives - len(self.layout)
        shape = (len(levels), self.study_outcome.alternatives)
        is_none = jnp.broadcast_to(np.pad(self.layout, (0, padding)), shape)
        offered = np.array(
            [place < len(self.layout) and place not in self.withheld for place in range(shape[1])]
        )
        available = None if offered.all() else jnp.broadcast_to(offered, shape)
        levels = jnp.where(is_none[..., None], 0, jnp.pad(levels, ((0, 0), (0, padding), (0, 0))))
        tasks = Tasks(
            design=self.design,
            levels=levels,
            is_none=is_none,
            covariates={},  # `put_to` sets these, and the respondents
            categories=dict(self.categories),
            respondent=jnp.zeros(0),
            n_respondents=0,
            offers_none=self.offers_none,
            _declared_kind=self.study_outcome,
            _available=available,
            _exact=None if exact is None else jnp.pad(exact, ((0, 0), (0, padding), (0, 0))),
        )
        return self.put_to(agent, tasks)

    def _over_agents(self, function: Callable[[Agent], Array], agents: Agent) -> Array:
        if not self.tied:
            return jax.vmap(function)(agents)
        return in_traced_batches(jax.vmap(function), agents, max(_TIED // (self.tied * self.n_noise), 1))


def _constrained(fn: Any, free: Array) -> Array:
    return distributions.from_unconstrained(fn, free)[0]


def _digits(number: Array | int, bases: list[int]) -> list[Any]:
    """A number's digits, the most significant first."""
    return [number // math.prod(bases[i + 1 :]) % base for i, base in enumerate(bases)]


def _class_value(fn: Any, latent_class: Array | int) -> jax.Array:
    """A discrete site's value for one class, or for each respondent's. Its entries are the class's digits."""
    support = distributions.unwrap(fn).enumerate_support(expand=False).ravel()
    shape = fn.shape()
    digits = jnp.stack(_digits(latent_class, [len(support)] * math.prod(shape[1:])), axis=-1)
    return jnp.broadcast_to(support[digits].reshape(-1, *shape[1:]), shape)


def _unmasked(site: Message) -> Any:
    return distributions.unwrap(site["fn"]).expand(site["fn"].shape())
