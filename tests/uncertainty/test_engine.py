"""A quantity that the package does not have gets all that its own get."""

import inspect

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from tests.conftest import ROOT
from tests.quantities.test_derived import BEFORE, fitted, model
from tests.uncertainty import concentration as module
from tests.uncertainty.concentration import concentration


def test_the_new_quantity_is_short_and_is_the_one_that_the_manual_shows():
    lines = inspect.getsource(module).splitlines()
    assert len(lines) < 60
    assert "\n".join(lines[2:]) in (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


@pytest.mark.arviz
@pytest.mark.parametrize("kind", ["mode", "draws"])
def test_a_new_quantity_has_both_intervals_arviz_output_and_a_saved_form(kind, tmp_path):
    fit = fitted(kind)
    table = concentration(fit, BEFORE, among={"group": "young"})
    shares = bp.shares(fit, BEFORE, among={"group": "young"})
    expected = bp.derive(lambda s: {"index": (s**2).sum(), "effective products": 1 / (s**2).sum()}, shares)
    np.testing.assert_allclose(table, expected, rtol=1e-6)
    assert table.to_arviz().posterior["concentration"].sizes["measure"] == 2
    table.save(tmp_path / "table.nc")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "table.nc"), table)


def test_a_markets_two_intervals_are_checked_against_each_other():
    """The sign of this posterior is not identified, so its mean predictions stand for no draw."""
    draws = fitted().draws["main"] * np.resize([20, -20], (*fitted().draws["main"].shape[:2], 1))
    fit = bp.Fit.from_draws(model, fitted().data, {"main": draws})
    with pytest.warns(bp.AnalysisWarning, match="Delta standard errors are") as caught:
        table = bp.shares(fit, BEFORE)
    assert table.attrs["warnings"] == [str(each.message) for each in caught]
