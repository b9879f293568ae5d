"""A subclass of a built-in model is that model until it overrides the program."""

import numpy as np
import numpyro
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.models import Linear, Logit
from bayespolicy.models.builtin import program_of
from tests.inference.studies import quiet_fit, study

pytestmark = pytest.mark.arviz


class Renamed(Logit):
    pass


class Mirrored(Linear):
    """Each effect has the opposite sign. Its priors take their units from the ratings, as `Linear`'s do."""

    def __call__(self, tasks, outcome=None):
        with numpyro.handlers.reparam(config={"main_raw": _negated}):
            super().__call__(tasks, outcome)


def _negated(name, fn, obs):
    return None, -numpyro.sample("mirrored", fn)


def test_one_that_overrides_nothing_keeps_the_fast_fit_and_the_saved_form(tmp_path):
    fit = quiet_fit(study(), Renamed("none"), draws=20)
    pd.testing.assert_frame_equal(fit.summary(), quiet_fit(study(), Logit("none"), draws=20).summary())
    fit.save(tmp_path / "fit.nc")
    for model in (None, Renamed("none"), Logit("none")):
        assert bp.load(tmp_path / "fit.nc", model).model == Logit("none")
    with pytest.raises(bp.InputError, match="Leave `model` out"):
        bp.load(tmp_path / "fit.nc", Mirrored("none"))


def test_one_that_overrides_the_program_is_fitted_and_saved_as_a_users_program(tmp_path):
    data = study(alternatives=1)
    fit = quiet_fit(data, Mirrored("none"), method="laplace", covariance="model", draws=20)
    parent = quiet_fit(data, Linear("none"), draws=20)
    effects = program_of(parent.model).effects(data.tasks)["main"].matrix @ fit.summary().estimate["mirrored"]
    np.testing.assert_allclose(effects, -parent.summary().estimate["main"], atol=1e-6)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(bp.InputError, match="your own program 'Mirrored'"):
        bp.load(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc", Mirrored("none"))
    assert program_of(loaded.model).unit == program_of(fit.model).unit == data.outcome.std()
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


def test_draws_made_elsewhere_leave_it_as_it_was_sampled(tmp_path):
    draws = {"mirrored": np.ones((1, 2, 6)), "noise": np.ones((1, 2))}
    bp.Fit.from_draws(Mirrored("none"), study(alternatives=1), draws).save(tmp_path / "fit.nc")
    assert program_of(bp.load(tmp_path / "fit.nc", Mirrored("none")).model).unit == 1
