"""What we assume of the internals of JAX and NumPyro. A release that changes one of them fails here."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

from bayespolicy import _compile
from bayespolicy.programs.distributions import mask_of, n_categories, unwrap
from bayespolicy.programs.fingerprints import Computation
from bayespolicy.programs.graphs import Graph
from bayespolicy.programs.tracing import trace_model


def fingerprint(function):
    return Computation.of(Graph.of(function, jnp.ones(50))).fingerprint


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: f,
        jax.jit,
        jax.checkpoint,
        lambda f: lambda x: jax.lax.cond(x[0] > 0, f, lambda x: x, x),
        lambda f: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: f(x), x),
    ],
)
def test_a_trace_shows_every_array_that_it_holds(wrap):
    def times(middle):
        table = np.ones(50, dtype=np.float32)
        table[25] = middle
        return wrap(lambda x: jax.nn.softplus(x * table))

    assert fingerprint(times(2)) == fingerprint(times(2)) != fingerprint(times(3))


def test_a_callback_shows_in_a_trace():
    def calling(x):
        return jax.jit(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x))(x)

    assert fingerprint(calling) != fingerprint(calling)


def test_sites_have_the_keys_that_we_read():
    def model(tasks, outcome=None):
        numpyro.param("weight", 1.0)
        with (
            handlers.scope(prefix="own"),
            handlers.scale(scale=2.0),
            handlers.mask(mask=np.arange(5) > 1),
            numpyro.plate("people", 5, subsample_size=2),
        ):
            numpyro.sample("x", dist.Normal())

    trace = trace_model(model, None, None, lambda site: None)
    site = trace["own/x"]
    assert (trace["weight"]["type"], site["type"], site["name"]) == ("param", "sample", "own/x")
    assert (site["is_observed"], site["scale"], site["kwargs"]["sample_shape"]) == (False, 2.0, ())
    assert [(frame.name, frame.size) for frame in site["cond_indep_stack"]] == [("own/people", 5)]
    assert mask_of(site["fn"]).tolist() == [False, False, True, True, True]
    assert isinstance(unwrap(site["fn"]), dist.Normal)


def test_a_factor_and_an_ordered_logit_are_the_distributions_that_we_look_for():
    trace = trace_model(lambda *_: numpyro.factor("f", 1.0), None, None, lambda site: None)
    assert isinstance(trace["f"]["fn"], dist.Unit)
    assert n_categories(dist.OrderedLogistic(0.0, jnp.array([-1.0, 1.0]))) == 3


@pytest.mark.slow  # it drops all compiled code
def test_an_array_that_single_precision_has_seen_still_serves_in_double():
    table = np.array([1 + 1e-12, 2.0])
    single = jax.jit(lambda x: x * table)
    single(jnp.ones(2))
    with jax.enable_x64():
        assert np.asarray(_compile.jit(lambda x: x * table)(np.ones(2)))[0] == table[0]
