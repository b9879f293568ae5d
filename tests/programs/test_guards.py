"""A program means at new tasks what it meant in its fit, or is refused."""

import pickle
import sys
from functools import partial
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit

import bayespolicy as bp
from tests.programs.small import (
    certain,
    choose,
    lead,
    mixed_share,
    plain,
    predicted_share_of_a,
    share_of_a,
    study,
)

pytestmark = pytest.mark.slow

DATA = study()
BY_RESPONDENT = jnp.linspace(-1, 1, DATA.n_respondents)
BY_TASK = jnp.zeros(DATA.n_tasks).at[np.flatnonzero(lead(DATA.tasks))[-1]].set(1.0)  # one task in 160 differs
LAPSE = 0.0
SETTINGS = {"lapse": 0.0}


def with_effects(adjust):
    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        with numpyro.plate("respondent", tasks.n_respondents):
            z = numpyro.sample("z", dist.Normal())
        choose((mu + 2 * adjust(z, tasks))[tasks.respondent] * lead(tasks), outcome)

    return model


def table_of_respondents(tasks, outcome=None):
    choose((numpyro.sample("mu", dist.Normal()) + BY_RESPONDENT[tasks.respondent]) * lead(tasks), outcome)


def table_of_tasks(tasks, outcome=None):
    choose((numpyro.sample("mu", dist.Normal()) + BY_TASK[jnp.arange(tasks.size)]) * lead(tasks), outcome)


def table_in_a_prior(tasks, outcome=None):
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("respondent", tasks.n_respondents) as people:
        taste = numpyro.sample("taste", dist.Normal(mu + BY_RESPONDENT[people]))
    choose(taste[tasks.respondent] * lead(tasks), outcome)


def tied_classes(tasks, outcome=None):
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("respondent", tasks.n_respondents):
        keen = numpyro.sample("keen", dist.Bernoulli(0.5))
    choose(mu * (keen - keen.mean())[tasks.respondent] * lead(tasks), outcome)


def centred_covariate(z, tasks):
    old = tasks.respondent_covariates["old"]
    return z + old - old.mean()


@pytest.mark.parametrize(
    ("model", "site"),
    [
        (table_of_respondents, "outcome"),
        (table_of_tasks, "outcome"),
        (table_in_a_prior, "taste"),
        (tied_classes, "outcome"),
        (with_effects(lambda z, tasks: jnp.cumsum(z)), "outcome"),
        (with_effects(centred_covariate), "outcome"),
    ],
)
def test_what_depends_on_the_rest_of_the_study_is_refused_even_at_draws_that_hide_it(model, site):
    with pytest.raises(bp.InputError, match=f"site '{site}' depends on.*respondent_covariates"):
        certain(model, DATA, mu=0.0)


def test_such_a_program_may_still_simulate():
    data = bp.simulate(DATA.design, table_of_respondents, {"mu": 20.0}, respondents=40)
    differs = lead(data.tasks) != 0
    assert (data.outcome[differs] == (lead(data.tasks)[differs] > 0)).all()


@pytest.mark.filterwarnings("ignore:The integration error")  # beside errors of 0, any is large
def test_centred_effects_keep_their_spread():
    fit = certain(with_effects(lambda z, tasks: z - z.mean()), DATA, mu=1.0)
    right = mixed_share(1, 2 * np.sqrt(39 / 40))
    assert share_of_a(fit) == pytest.approx(right, abs=0.003)
    assert predicted_share_of_a(fit) == pytest.approx(right, abs=0.003)


def test_known_respondents_are_centred_on_the_whole_study():
    z = np.random.default_rng(0).normal(1, 1, DATA.n_respondents)
    fit = certain(with_effects(lambda z, tasks: (z - z.mean()) / z.std()), DATA, mu=1.0, z=z)
    right = expit((1 + 2 * (z - z.mean()) / z.std())[DATA.tasks.respondent] * lead(DATA.tasks))
    np.testing.assert_allclose(fit.predict(DATA.take(np.arange(50, 90)), "known"), right[50:90])
    with pytest.raises(bp.InputError, match="cannot be left out"):
        fit.to_arviz(log_likelihood="respondent")


def test_respondents_covariates_are_averaged_over():
    def model(tasks, outcome=None):
        taste = numpyro.sample("mu", dist.Normal()) - 3 * tasks.respondent_covariates["old"]
        choose(taste[tasks.respondent] * lead(tasks), outcome)

    fit = certain(model, DATA, mu=1.0)
    assert share_of_a(fit) == pytest.approx(0.75 * expit(1) + 0.25 * expit(-2))
    right = expit((1 - 3 * DATA.tasks.covariates["old"]) * lead(DATA.tasks))
    np.testing.assert_allclose(fit.predict(DATA), right)


def test_a_covariate_that_changes_within_respondents_is_not_theirs():
    def model(tasks, outcome=None):
        choose(numpyro.sample("mu", dist.Normal()) * tasks.respondent_covariates["number"][0], outcome)

    table = DATA.to_frame().assign(number=lambda rows: rows["task"].astype(int))
    names = {"outcome": "outcome", "respondent": "respondent", "task": "task"}
    data = bp.read(table, **names, factors=["brand", "size"], covariates=["number"])
    with pytest.raises(bp.InputError, match="constant within respondents"):
        bp.check_model(model, data)


def test_a_factor_that_reshapes_respondents_is_followed_or_refused():
    def narrowed(total):
        def transform(z, tasks):
            numpyro.factor("narrow", total(-1.5 * z**2))
            return z

        return certain(with_effects(transform), DATA, mu=1.0)

    halved = certain(with_effects(lambda z, tasks: z / 2), DATA, mu=1.0)
    np.testing.assert_allclose(narrowed(jnp.asarray).predict(DATA), halved.predict(DATA), atol=1e-4)
    with pytest.raises(bp.InputError, match="do not sum"):
        narrowed(jnp.sum)


def test_a_factor_that_ties_respondents_is_named():
    def centred(z, tasks):
        numpyro.factor("centre", -(z.sum() ** 2))
        return z

    with pytest.warns(bp.AnalysisWarning, match="'centre' ties"):
        fit = certain(with_effects(centred), DATA, mu=1.0)
    assert [warning.code for warning in fit.warnings] == ["factor_on_respondents"]


def lapsing(lapse, tasks, outcome=None):
    sure = jax.nn.sigmoid(numpyro.sample("mu", dist.Normal()) * lead(tasks))
    numpyro.sample("outcome", dist.Bernoulli(lapse() / 2 + (1 - lapse()) * sure), obs=outcome)


def global_lapse():
    return LAPSE


def test_each_fit_keeps_the_globals_that_it_was_made_with(monkeypatch):
    fits = {}
    for lapse in (0.0, 0.4):
        monkeypatch.setitem(globals(), "LAPSE", lapse)
        fits[lapse] = certain(partial(lapsing, global_lapse), DATA, mu=1.0)
    for lapse, fit in fits.items():
        assert predicted_share_of_a(fit) == pytest.approx(lapse / 2 + (1 - lapse) * expit(1))
    assert LAPSE == 0.4


def test_a_change_that_cannot_be_undone_is_refused_and_spoils_no_later_fit(monkeypatch):
    model = partial(lapsing, lambda: SETTINGS["lapse"] + 0.1)
    fit = certain(model, DATA, mu=1.0)
    with monkeypatch.context() as patch:
        patch.setitem(SETTINGS, "lapse", 0.4)
        with pytest.raises(bp.InputError, match="no longer computes"):
            fit.predict(DATA)
    assert predicted_share_of_a(certain(model, DATA, mu=1.0)) == pytest.approx(0.05 + 0.9 * expit(1))


def test_programs_that_differ_only_inside_a_callback_share_nothing():
    def calling(settings):
        def model(tasks, outcome=None):
            logits = numpyro.sample("mu", dist.Normal()) * (lead(tasks) + 0.1 * lead(tasks) ** 2 + 0.2)
            scaled = partial(jax.pure_callback, lambda x: settings["scale"] * x, vmap_method="broadcast_all")
            choose(scaled(jax.ShapeDtypeStruct(logits.shape, logits.dtype), logits), outcome)

        return model

    for scale in (1.0, 3.0):
        settings = {"scale": scale}
        fit = certain(calling(settings), DATA, mu=1.0)
        assert predicted_share_of_a(fit) == pytest.approx(expit(1.3 * scale), abs=1e-6)
    settings["scale"] = 2.0
    with pytest.raises(bp.InputError, match="no longer computes"):
        fit.predict(DATA)
    with pytest.raises(bp.InputError, match="no longer computes"):
        share_of_a(fit)


def test_a_fit_can_be_sent_to_another_process():
    assert b"plain" in pickle.dumps(certain(plain, DATA, mu=1.0))


WEIGHTS = np.zeros(2)
HELD = SimpleNamespace(weights=WEIGHTS)


def closing(lapse):
    def change(value):
        nonlocal lapse
        lapse = value

    return partial(lapsing, lambda: lapse), change


class Lapsing:
    def __call__(self, tasks, outcome=None):
        lapsing(lambda: LAPSE, tasks, outcome)


class Inheriting(Lapsing):
    def __call__(self, tasks, outcome=None):
        super().__call__(tasks, outcome)


MAPPED = jax.vmap(lambda x: x * LAPSE)
READERS = {
    "an object's inherited method": Inheriting(),
    "a bound method": Lapsing().__call__,
    "a handler": numpyro.handlers.scale(Lapsing(), scale=1.0),
    "a library's wrapper": partial(lapsing, lambda: MAPPED(jnp.ones(1))[0]),
    "an array that changes in place": partial(lapsing, lambda: WEIGHTS[0]),
    "an array in a namespace": partial(lapsing, lambda: HELD.weights[0]),
}


@pytest.mark.parametrize("reader", [*READERS, "a closure"])
def test_a_fit_keeps_what_its_program_read(reader, monkeypatch):
    model, change = closing(0.2)
    monkeypatch.setitem(globals(), "LAPSE", 0.2)
    WEIGHTS[0] = 0.2
    fit = certain(READERS.get(reader, model), DATA, mu=1.0)
    change(0.4)
    monkeypatch.setitem(globals(), "LAPSE", 0.4)
    WEIGHTS[0] = 0.4
    assert predicted_share_of_a(fit) == pytest.approx(0.1 + 0.8 * expit(1))


def test_a_users_globals_are_untouched_while_an_earlier_fit_runs(monkeypatch):
    seen = []

    def watching():
        seen.append(sys.modules[__name__].LAPSE)
        return LAPSE

    monkeypatch.setitem(globals(), "LAPSE", 0.3)  # no other test's, whose compiled code would be shared
    fit = certain(partial(lapsing, watching), DATA, mu=1.0)
    monkeypatch.setitem(globals(), "LAPSE", 0.4)
    seen.clear()
    assert predicted_share_of_a(fit) == pytest.approx(0.15 + 0.7 * expit(1))
    assert set(seen) == {0.4}


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_a_global_that_a_jitted_helper_reads_is_never_stale(jit, monkeypatch):
    model = partial(lapsing, jit(lambda: jnp.asarray(LAPSE)))
    fits = []
    for lapse in (0.1, 0.4):
        monkeypatch.setitem(globals(), "LAPSE", lapse)
        fits.append(certain(model, DATA, mu=1.0))
    assert predicted_share_of_a(fits[1]) == pytest.approx(0.2 + 0.6 * expit(1))
    with pytest.raises(bp.InputError, match="no longer computes"):
        fits[0].predict(DATA)
