"""Devices, XLA's options, and what a process can run out of."""

import os
import runpy
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
import threadpoolctl

import bayespolicy as bp
from bayespolicy import _compile
from bayespolicy._compile import double_precision, is_out_of_memory, jit
from bayespolicy._threads import side_by_side, small_matrices


def in_new_process(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_cpu_beside_a_gpu_still_gives_the_right_numbers(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    rows = np.random.default_rng(0).normal(size=(40_000, 3)).astype(np.float32)
    matrix = np.diag(np.float32([1, 2, 3]))
    squares = jit(jax.vmap(lambda row, scale: jnp.sum((scale * matrix @ row) ** 2), (0, None)))
    with jax.default_device(jax.devices("cpu")[0]):
        np.testing.assert_allclose(squares(rows, 1.0), ((rows @ matrix) ** 2).sum(axis=1), rtol=1e-4)


def test_single_precision_keeps_all_its_bits_in_every_thread(monkeypatch):
    """A GPU rounds the inputs to 11 bits unless the product says otherwise."""
    monkeypatch.setattr(_compile, "on_cpu", lambda: False)
    matrix = np.random.default_rng(0).normal(size=(256, 256)).astype(np.float32)

    def squared(_):
        assert "HIGHEST" in jax.jit(lambda x: x @ x).lower(matrix).as_text()
        return jit(lambda x: x @ x)(matrix)

    with double_precision():
        for found in side_by_side(squared, [0, 1]):
            np.testing.assert_allclose(found, matrix.astype(float) @ matrix, atol=2e-4)


@pytest.fixture
def unprobed():
    """`_compile` as a new process has it, before it has tried the device and XLA's options."""
    return runpy.run_path(_compile.__file__)


@pytest.mark.parametrize(("version", "faulty"), [((0, 10, 2), True), ((0, 12, 2), False)])
def test_a_faulty_jaxlib_that_refuses_the_option_is_refused(unprobed, monkeypatch, version, faulty):
    real = jax.jit

    def refusing(function, compiler_options=None, **settings):
        renamed = {name.replace("ynn", "gone"): value for name, value in (compiler_options or {}).items()}
        return real(function, compiler_options=renamed, **settings)

    monkeypatch.setattr(jax, "jit", refusing)
    monkeypatch.setattr(jaxlib.version, "__version_info__", version)
    doubled = jax.default_device("cpu")(unprobed["jit"](lambda x: 2 * x))
    if faulty:
        with pytest.raises(bp.InputError, match=r"wrong numbers.*pip install"):
            doubled(1)
    else:
        assert doubled(1) == 2


def test_a_device_that_rounds_float64_is_refused(unprobed, monkeypatch):
    monkeypatch.setattr(jax.lax, "add", lambda x, y: np.float32(x + y))
    with pytest.raises(bp.InputError, match=r"float64.*JAX_PLATFORMS=cpu"), unprobed["double_precision"]():
        pass


def test_the_default_device_gets_all_the_work_in_every_thread():
    script = """
import jax, numpy as np
from bayespolicy._compile import double_precision
from bayespolicy._threads import side_by_side
from bayespolicy.policy.batches import map_rows

shards = []
placed = jax.make_array_from_callback
jax.make_array_from_callback = lambda *arguments: shards.append(1) or placed(*arguments)
def doubled(static, shared, row):
    return 2 * row

with double_precision():
    with jax.default_device(jax.devices()[1]):
        print(*side_by_side(lambda x: jax.numpy.ones(x).device.id, [1, 2]))
        print(map_rows(doubled, None, None, np.arange(6), 1).sum(), len(shards))
    print(map_rows(doubled, None, None, np.arange(6), 1).sum(), len(shards))
"""
    assert in_new_process(script, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu") == [
        "1",
        "1",
        "30",
        "0",
        "30",
        "3",
    ]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems set no such limit")
def test_compiled_code_is_dropped_before_the_memory_maps_run_out():
    script = """
import mmap, pathlib, numpy as np
from bayespolicy._compile import compiled, double_precision

used = lambda: pathlib.Path("/proc/self/maps").read_text().count("\\n")
def product(x):
    return (x.sum() * x).cumsum()

def work(size):
    with double_precision():
        return compiled(product)(np.ones(size))[-1]

work(1)
limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
if limit < 2**17:
    held = [mmap.mmap(-1, 4096) for _ in range(limit - used() - 300)]
print(all(work(size) == size**2 for size in range(2, 120)))
"""
    assert in_new_process(script) == ["True"]


def test_blas_gets_its_threads_back_when_the_first_thread_to_limit_it_leaves_first():
    both_inside, first_left = threading.Barrier(2), threading.Event()
    first_inside = threading.Event()

    def first():
        with small_matrices():
            first_inside.set()
            both_inside.wait()
        first_left.set()

    def second():
        first_inside.wait()
        with small_matrices():
            both_inside.wait()
            first_left.wait()

    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        for running in [pool.submit(first), pool.submit(second)]:
            running.result()
    assert threadpoolctl.threadpool_info() == before


def test_xlas_lack_of_memory_is_known_even_behind_another_error():
    with pytest.raises(Exception, match="memory") as raised, double_precision():
        jnp.zeros((2**24, 2**24)).block_until_ready()
    blamed = bp.InputError("The program failed.")
    assert not is_out_of_memory(blamed)
    blamed.__cause__ = raised.value
    assert is_out_of_memory(blamed)
