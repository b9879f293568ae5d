from typing import NamedTuple

import pytest

import bayespolicy as bp
from bayespolicy.cli import main

READING = ["--outcome", "chosen", "--respondent", "respondent", "--task", "task"]


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a command in an empty folder, with a cache of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESPOLICY_CACHE", str(tmp_path / "cache"))

    def call(*words):
        status = main([str(word) for word in words])
        return Ran(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    """The simulated study as a file."""
    path = tmp_path_factory.mktemp("table") / "candidates.csv"
    bp.datasets.candidates().to_frame().to_csv(path, index=False)
    return path
