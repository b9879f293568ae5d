"""What needs a process of its own: several devices, several processes, Ctrl-C, and a clean import."""

import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.conftest import ROOT

SOLVE = """
import json, sys, jax
if len(sys.argv) > 1:
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import bayespolicy as bp
result = bp.optimize(bp.fit(bp.datasets.candidates(respondents=200), draws=260), integration="moments")
posterior = result.tree["posterior"]
print(json.dumps([jax.device_count(), posterior["policy"].values.tolist(), result.summary().values.tolist()]))
"""


def launch(script, *arguments, devices=1):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    environment = {name: value for name, value in environment.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def answer(process):
    try:
        return json.loads(process.communicate(timeout=400)[0].splitlines()[-1])
    finally:
        process.kill()


@pytest.fixture(scope="module")
def alone():
    return answer(launch(SOLVE))


def assert_same(found, alone, devices):
    assert (alone[0], found[0]) == (1, devices)
    for mine, theirs in zip(found[1:], alone[1:], strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-12, rtol=0)


@pytest.mark.slow
def test_several_devices_give_the_same_answer(alone):
    assert_same(answer(launch(SOLVE, devices=3)), alone, 3)


@pytest.mark.slow
def test_two_processes_give_the_same_answer(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [launch(SOLVE, address, rank) for rank in range(2)]
    try:
        with ThreadPoolExecutor(2) as pool:  # neither exits until both have been read
            for found in pool.map(answer, processes):
                assert_same(found, alone, 2)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")
def test_ctrl_c_stops_an_optimisation():
    script = """
import signal, bayespolicy as bp
signal.signal(signal.SIGINT, signal.default_int_handler)
data = bp.datasets.candidates(respondents=200)
solver = bp.AscentDescent(steps=3000)
bp.optimize(bp.fit(data, draws=100), solver=solver, integration="moments", progress=False)
fit = bp.fit(data, draws=200_000)  # far more than could be solved before the test gives up
try:
    print("started", flush=True)
    bp.optimize(fit, solver=solver, integration="moments", progress=False)
except KeyboardInterrupt:
    print('"interrupted"')
"""
    process = launch(script)
    assert process.stdout.readline() == "started\n"
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(timeout=5)
    process.send_signal(signal.SIGINT)
    assert answer(process) == "interrupted"


def test_importing_changes_no_global_state_and_loads_nothing_heavy():
    script = """
import json, sys, bayespolicy as bp
light = "jax" not in sys.modules
import jax, numpyro, pandas, xarray
before = dict(jax.config.values)
for name in ("read", "fit", "optimize", "minimax", "load", "models", "datasets"):
    getattr(bp, name)
heavy = [name for name in ("arviz", "matplotlib", "blackjax", "equinox", "pooch") if name in sys.modules]
changed = [name for name, value in before.items() if jax.config.values[name] != value]
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
print(json.dumps([light, heavy, changed]))
"""
    assert answer(launch(script)) == [True, [], []]
