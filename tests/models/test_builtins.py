"""What holds for every built-in model."""

from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density

import bayespolicy as bp
from bayespolicy.models import Hierarchical, Linear, Logit, Mixture, Transformer
from bayespolicy.models.builtin import as_outcome_model, program_from_json
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density
from tests.inference.studies import study

COVARIATES = ["side", "age"]
RICH = [Hierarchical(COVARIATES), Mixture(2, COVARIATES), Transformer(4, 1, COVARIATES)]
EVERY = [Logit(groups="side"), Linear(), *RICH]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def name(model):
    return type(model).__name__


@pytest.mark.slow
@pytest.mark.parametrize("model", EVERY, ids=name)
def test_it_runs_unchanged_under_numpyro(model):
    data = study(respondents=12)

    @jax.jit  # or each of NumPyro's small steps is compiled alone
    def run(key):
        mcmc = MCMC(NUTS(model, max_tree_depth=3), num_warmup=20, num_samples=10, progress_bar=False)
        mcmc.run(key, data.tasks, data.outcome)
        svi = SVI(model, AutoNormal(model), optax.adam(0.05), Trace_ELBO())
        losses = svi.run(key, 100, data.tasks, data.outcome, progress_bar=False).losses
        return (
            mcmc.get_samples(group_by_chain=True),
            Predictive(model, mcmc.get_samples())(key, data.tasks),
            losses,
        )

    draws, simulated, losses = jax.device_get(run(jax.random.key(0)))
    assert simulated["outcome"].shape == (10, data.n_tasks)
    assert losses[-20:].mean() < losses[:20].mean()
    fit = bp.Fit.from_draws(model, data, draws)
    assert np.isfinite(fit.predict(data)).all()


def test_draws_made_elsewhere_keep_the_units_in_which_they_were_made():
    data = study(respondents=12, alternatives=1)
    draws = {"main_raw": np.zeros((6, 2)), "membership_raw": [[0, 0], [0, 0.02]], "noise_raw": 1.0}
    draws["main_raw"][-1] = [0, 3]
    fit = bp.Fit.from_draws(Mixture(2, ["age"]), data, {name: np.array([[v]]) for name, v in draws.items()})
    np.testing.assert_allclose(fit.predict(data), 3 / (1 + np.exp(-0.02 * data.tasks.covariates["age"])))


@pytest.mark.parametrize("model", RICH[:2], ids=name)
@pytest.mark.parametrize(
    "form", [slow({"alternatives": 1}), {}, slow({"alternatives": 4, "none": True})], ids=str
)
def test_a_studys_own_tasks_give_what_traced_ones_do(model, form):
    """Both models take a faster route for NumPy tasks, here with respondents shuffled and of unequal size."""
    data = study(respondents=12, **form).take(np.random.default_rng(0).permutation(60)[:45])
    model, data = as_outcome_model(model).bind(data)
    with jax.enable_x64():
        density = Density(inspect_program(model, data), data)

        @jax.jit
        def both(position, tasks):
            params = density.constrain(position)
            return [log_density(model, (shown, data.outcome), {}, params)[0] for shown in (data.tasks, tasks)]

        own, traced = both(np.random.default_rng(1).normal(size=density.size), data.tasks)
        assert float(own) == pytest.approx(float(traced), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Hierarchical(["side"]), Transformer(4, 1, ["side"])], ids=name)
def test_the_shifts_that_a_summary_shows_are_those_that_predict(model):
    data = study(respondents=12, alternatives=1)
    draws = {name: np.zeros((1, 2, *shape)) for name, shape in bp.check_model(model, data).sites.items()}
    for site, values in draws.items():
        if site.startswith(("covariate", "noise")):
            values[:] = np.random.default_rng(0).uniform(0.1, 1, values.shape[2:])
    fit = bp.Fit.from_draws(model, data, draws)
    shifts = fit.summary().estimate["covariate"].to_numpy().reshape(2, -1)[data.tasks.covariates["side"]]
    shown = (shifts[:, :-1] * data.tasks.onehot[:, 0]).sum(axis=1) + shifts[:, -1]
    np.testing.assert_allclose(fit.predict(data), shown, atol=1e-9)


@pytest.mark.parametrize("model", [*EVERY, Logit("lasso", split=0.5)], ids=name)
def test_the_saved_form_keeps_what_was_taken_from_the_study(model):
    data = study(respondents=12, alternatives=2 if isinstance(model, Logit) else 1)
    bound = as_outcome_model(model).bind(data)[0]
    again = program_from_json(bound.to_json())
    assert (again, again.unit, hash(again)) == (bound, bound.unit, hash(bound))
    assert str(again.given).startswith(repr(model))
    assert " ~ " in str(again.given)


@pytest.mark.parametrize("model", RICH, ids=name)
def test_bad_covariates(model):
    data = study(respondents=12)

    def with_age(values):
        return replace(data, tasks=replace(data.tasks, covariates={**data.tasks.covariates, "age": values}))

    with pytest.raises(bp.InputError, match="for everybody"):
        bp.fit(with_age(np.full(60, 40.0)), model)
    with pytest.raises(bp.InputError, match="missing in 5 tasks"):
        bp.fit(with_age(np.where(data.tasks.respondent == 0, np.nan, data.tasks.covariates["age"])), model)
    with pytest.raises(bp.InputError, match="not among the study's covariates"):
        bp.fit(data, type(model)(covariates="income"))
    with pytest.raises(bp.InputError, match="must list columns"):
        type(model)(covariates=["age", "age"])


@pytest.mark.slow
@pytest.mark.parametrize("model", [Logit(groups="side"), *RICH], ids=name)
def test_each_passes_the_checks_that_it_is_spared(model):
    model, data = as_outcome_model(model).bind(study(respondents=12))
    as_a_function = bp.check_model(lambda tasks, outcome=None: model(tasks, outcome), data)
    assert as_a_function.sites == bp.check_model(model.given, data).sites


def test_a_changed_program_cannot_skip_the_lasso_in_silence():
    class Doubled(Logit):
        def __call__(self, tasks, outcome=None):
            super().__call__(tasks, outcome)

    with pytest.raises(bp.InputError, match="lasso cannot select pairs for Doubled"):
        bp.check_model(Doubled("lasso"), study(respondents=5))


def test_bad_sizes():
    for make in (lambda: Mixture(1), lambda: Transformer(width=0), lambda: Transformer(depth=1.5)):
        with pytest.raises(bp.InputError, match="whole number"):
            make()
    with pytest.raises(bp.InputError, match="cannot fill"):
        bp.fit(study(respondents=2), Mixture(3))


def test_a_later_release_s_setting_is_not_ignored():
    with pytest.raises(bp.InputError, match="unknown setting 'tails'"):
        program_from_json('{"name": "Logit", "settings": {"tails": "heavy"}}')
