import gc
import os
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import bayespolicy as bp

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000)  # tracing makes many objects, and collecting them early takes 3% of a run

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=20,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent


def pytest_configure(config):
    """ArviZ 0.23 writes a file at the day's first import, and fails if two workers do so at once."""
    if config.getoption("numprocesses", None):
        import_module("arviz")


@pytest.fixture(scope="session")
def shared():
    """The folder of real studies, which the repository does not hold."""
    if not os.environ.get("BAYESPOLICY_TEST_DATA"):
        pytest.skip("BAYESPOLICY_TEST_DATA does not name a folder of real studies")
    folder = Path(os.environ["BAYESPOLICY_TEST_DATA"]).expanduser().resolve()
    if not folder.is_dir():
        pytest.fail(f"BAYESPOLICY_TEST_DATA names {folder}, which is not a folder")
    return folder


@pytest.fixture(scope="session")
def presidential(shared):
    """Ono and Burden's presidential tasks."""
    columns = list(pd.read_csv(shared / "ono_burden.csv", nrows=0).columns[3:17])
    return bp.read(
        shared / "ono_burden.csv",
        outcome="selected",
        respondent="respondentIndex",
        task="task",
        factors=[name for name in columns if name != "Party.competition"],
        covariates=["R_Partisanship"],
        where={"Office": "President"},
    )
