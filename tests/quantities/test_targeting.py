"""Policies by group, taken together: against enumeration, finite differences and groups made at random."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit, softmax

import bayespolicy as bp
from tests import literal
from tests.support import observe, spread_draws, study, utility_model

pytestmark = pytest.mark.slow

DESIGN = bp.Design({"a": ["x", "y", "z"], "b": ["p", "q"]})
PROFILES = literal.profiles(DESIGN)
WORTHS = np.array([[0.9, 0.0, -0.5, 0.4, 0.0], [-0.6, 0.2, 0.7, -0.3, 0.0]])
SECOND = np.array([-1.5, 0.5])  # the logit of the second class, in each group
GROUPS = {"old": 0.3, "young": 0.7}
SHARES = np.array(list(GROUPS.values()))
STRENGTH = 0.15
SD = 0.02


def classes_model(tasks, outcome=None):
    main = numpyro.sample("main", dist.Normal().expand([12]).to_event(1))
    chance = main[10:][tasks.respondent_covariates["group"]]
    with numpyro.plate("respondent", tasks.n_respondents):
        cluster = numpyro.sample("cluster", dist.Bernoulli(logits=chance))
    worths = main[:10].reshape(2, 5)[cluster][tasks.respondent]
    observe(tasks, ((tasks.onehot[:, 0] - tasks.onehot[:, 1]) * worths).sum(axis=-1), outcome)


def by_hand(worths, table):
    """The policies, their overall value and its lead. `table` is ``[policy, class]`` shares of people."""
    utility = worths @ PROFILES.T
    payoffs = expit(utility[:, :, None] - utility[:, None]).mean(axis=-1)
    best = [literal.best_policy(DESIGN, row @ payoffs / row.sum(), STRENGTH, 1) for row in table]
    value = table.sum(axis=1) @ [value for _, value in best]
    single = literal.best_policy(DESIGN, table.sum(axis=0) @ payoffs, STRENGTH, 1)[1]
    return np.concatenate([policy for policy, _ in best]), np.array([value, value - single])


def assert_agrees(result, answer, centre):
    policies, overall = answer(centre)
    steps = 1e-3 * np.eye(centre.size).reshape(-1, *centre.shape)
    slopes = np.array([answer(centre + step)[1] - answer(centre - step)[1] for step in steps]) / 2e-3
    table = result.summary("overall")
    np.testing.assert_allclose(result.summary()["estimate"], policies, atol=1e-4)
    np.testing.assert_allclose(table["estimate"], overall, atol=1e-5)
    np.testing.assert_allclose(table["posterior_mean"], overall, atol=2e-4)
    for column in ("delta_se", "posterior_sd"):
        np.testing.assert_allclose(table[column], SD * np.linalg.norm(slopes, axis=0), rtol=0.01)


@pytest.fixture(scope="module")
def by_group():
    draws = spread_draws(WORTHS, SD, pair=np.zeros((5, 5)))
    return bp.Fit.from_draws(utility_model, study(DESIGN, GROUPS), draws)


@pytest.fixture(scope="module")
def classes():
    return bp.Fit.from_draws(classes_model, study(DESIGN, GROUPS), spread_draws([*WORTHS.flat, *SECOND], SD))


def memberships(main):
    """``[group, class]``."""
    return softmax(np.column_stack([np.zeros(2), main[10:]]), axis=1)


def test_known_groups_count_by_their_shares(by_group, tmp_path):
    result = bp.optimize(by_group, bp.KL(STRENGTH), by="group")
    assert_agrees(result, lambda worths: by_hand(worths, np.diag(SHARES)), WORTHS)
    assert result.summary("debiased").loc["overall"].index.tolist() == ["value", "lead"]
    result.save(tmp_path / "result.nc")
    assert bp.load(tmp_path / "result.nc").summary("overall").equals(result.summary("overall"))


def test_true_classes_count_by_their_estimated_shares(classes):
    def answer(main):
        return by_hand(main[:10].reshape(2, 5), np.diag(SHARES @ memberships(main)))

    assert_agrees(bp.optimize(classes, bp.KL(STRENGTH), by="cluster"), answer, np.append(WORTHS, SECOND))


def test_assignment_by_covariates_serves_the_people_assigned(classes):
    assigned = classes.membership({"group": list(GROUPS)}).to_numpy()

    def answer(main):
        return by_hand(main[:10].reshape(2, 5), assigned.T @ (SHARES[:, None] * memberships(main)))

    result = bp.optimize(classes, bp.KL(STRENGTH), by="cluster", assign="covariates")
    assert_agrees(result, answer, np.append(WORTHS, SECOND))
    assert "assigned by covariates" in str(result)
    assert result.tree.attrs["format_version"] == 4  # an older release would take it for the true clusters


def test_what_has_no_meaning_is_refused(by_group, classes):
    with pytest.raises(bp.InputError, match="Give `by` too"):
        bp.optimize(classes, assign="covariates")
    with pytest.raises(bp.InputError, match="'covariates'"):
        bp.optimize(classes, by="cluster", assign="answers")
    with pytest.raises(bp.InputError, match="everybody's group is known"):
        bp.optimize(by_group, by="group", assign="covariates")
    with pytest.raises(bp.InputError, match="Give `optimize` a `by`"):
        bp.optimize(by_group, bp.KL(STRENGTH)).summary("overall")


def rated(tasks, outcome=None):
    beta = numpyro.sample("beta", dist.Normal(0, 0.3).expand([2, 4]).to_event(2))[tasks.covariates["group"]]
    mean = beta[:, 0] + (tasks.onehot[:, 0][:, np.array([0, 1, 3])] * beta[:, 1:]).sum(axis=1)
    numpyro.sample("outcome", dist.Normal(mean, 1), obs=outcome)


def test_the_debiased_lead_is_steins_estimate():
    data = study(DESIGN, GROUPS, alternatives=1, respondents=300)
    fit = bp.fit(data, rated, method="laplace", covariance="model", draws=40)
    result = bp.optimize(fit, bp.KL(0.5), by="group")
    x = np.column_stack([np.ones(300), data.tasks.onehot[:, 0][:, [0, 1, 3]]])
    x = (np.eye(2)[data.tasks.covariates["group"]][:, :, None] * x[:, None]).reshape(300, 8)
    ridge = np.linalg.solve(x.T @ x + np.eye(8) / 0.3**2, x.T)

    def columns(beta):
        return np.array([1, *softmax(np.append(beta[1:3], 0) / 0.5)[:2], expit(beta[3] / 0.5)])

    def weights(outcome):  # the lead is these times the answers
        beta = (ridge @ outcome).reshape(2, 4)
        leads = np.array([columns(own) - columns(SHARES @ beta) for own in beta])
        return (SHARES[:, None] * leads).ravel() @ np.linalg.pinv(x)

    slopes = (
        np.array([weights(data.outcome + n) - weights(data.outcome - n) for n in 1e-5 * np.eye(300)]) / 2e-5
    )
    own = weights(data.outcome)
    right = [
        own @ data.outcome - np.trace(slopes),
        np.sqrt(own @ own + np.trace(slopes @ slopes)),
        np.trace(slopes),
    ]
    row = result.summary("debiased").loc[("overall", "lead")]
    assert row[["estimate", "se", "optimism"]].tolist() == pytest.approx(right, rel=0.01, abs=1e-4)
    assert result.summary("overall").loc["lead", "estimate"] > 0
    assert "does not show that targeting pays" in " ".join(str(result).split())
