"""From table to result, nothing depends on how the table happens to be written."""

from functools import cache

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import bayespolicy as bp

FACTORS = ["party", "gender", "experience"]


@cache
def frame():
    data = bp.datasets.candidates(respondents=150, tasks=4)
    names = {data.columns.get(role, role): role for role in ("outcome", "respondent", "task", "profile")}
    table = data.to_frame().rename(columns=names)[[*names.values(), *FACTORS, "voter"]]
    return table.astype(dict.fromkeys([*FACTORS, "voter"], str))


def analyse(table):
    roles = {role: role for role in ("outcome", "respondent", "task", "profile")}
    data = bp.read(table, factors=FACTORS, covariates=["voter"], **roles)
    result = bp.optimize(bp.fit(data, bp.models.Logit(groups="voter"), draws=400))
    return result.summary().reset_index(), result.summary("value")


@cache
def original():
    return analyse(frame())


@settings(max_examples=4)
@given(st.integers(0, 2**31), st.booleans())
def test_rows_ids_sides_and_labels_do_not_matter(seed, relabel):
    rng, table = np.random.default_rng(seed), frame().copy()
    people = table["respondent"].unique()
    table["respondent"] = table["respondent"].map(
        dict(zip(people, rng.permutation(len(people)), strict=True))
    )
    swapped = np.repeat(rng.random(len(table) // 2) < 0.5, 2)
    table["profile"] = np.where(swapped, 3 - table["profile"], table["profile"])
    labels = sorted(table["experience"].unique())
    # New labels sort in the opposite order, and one is shared with another factor and with the covariate.
    renamed = (
        dict(zip(labels, [f"z{9 - i}" for i in range(len(labels) - 1)] + ["Blue"], strict=True))
        if relabel
        else {}
    )
    table["experience"] = table["experience"].replace(renamed)
    policy, value = analyse(table.iloc[rng.permutation(len(table))])
    policy["level"] = policy["level"].mask(
        policy["factor"] == "experience", policy["level"].replace({new: old for old, new in renamed.items()})
    )
    expected = original()[0].set_index(["factor", "level"])
    found = pd.concat([policy.set_index(["factor", "level"]).loc[expected.index], value], ignore_index=True)
    expected = pd.concat([expected, original()[1]], ignore_index=True)
    np.testing.assert_allclose(found[["estimate", "delta_se"]], expected[["estimate", "delta_se"]], atol=1e-7)
    assert (
        np.abs(found["posterior_mean"] - expected["posterior_mean"]) < 0.3 * expected["posterior_sd"]
    ).all()


def test_the_same_seed_gives_the_same_result():
    pd.testing.assert_frame_equal(analyse(frame())[0], original()[0], check_exact=True)
