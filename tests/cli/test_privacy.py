"""Nothing of a respondent reaches the files that get passed on. The study is simulated."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import bayespolicy as bp

MARKER = "zq9xk7"
ROLES = 'source = "s.csv"\noutcome = "chosen"\nrespondent = "respondent"\ntask = "task"\n'


@pytest.fixture
def marked(run):
    """A marker in every id and unused covariate, with faults that make the reader quote them."""
    study = bp.datasets.candidates(60, 3)
    table = study.to_frame()
    number = table["respondent"].factorize()[0]
    table["respondent"] = [f"{MARKER}-{n}@example.org" for n in number]
    table["panel"] = [f"{MARKER}é{n}" for n in number]
    table["age"] = np.where(number == 9, f"52, or ask {MARKER}", (20 + number).astype(str))
    table["town"] = np.array([f"{MARKER} east", f"{MARKER} East", f"{MARKER} west"])[number % 3]
    table.drop(index=30).to_csv("s.csv", index=False, encoding="cp1252")
    kept = {name: sorted(set(table[name][number > 2])) for name in ("respondent", "panel")}
    where = "".join(f"{name} = {json.dumps(ids)}\n" for name, ids in kept.items())
    factors = f"factors = {json.dumps(study.design.factors)}\n"
    settings = f'{ROLES}{factors}covariates = ["age", "town"]\n[where]\nvoter = ["Blue", "Red"]\n{where}'
    Path("s.toml").write_text(settings, encoding="utf-8")


@pytest.mark.usefixtures("marked")
@pytest.mark.parametrize(
    "command", ["check", "effects", pytest.param("optimize --draws 40", marks=pytest.mark.slow)]
)
def test_no_file_holds_the_marker(run, command):
    name, *flags = command.split()
    ran = run(name, "s.toml", *flags, "--out", "out")
    assert ran.status == 0, ran.err
    assert f"ask {MARKER}" in ran.err  # the terminal may quote it
    files = list(Path("out").iterdir())
    assert len(files) > 3
    assert not [file.name for file in files if file.suffix != ".png" and f"{MARKER}".encode() in _text(file)]


def _text(file):
    """Without a page's pictures, whose base64 can spell anything."""
    return b"".join(
        part.partition(b'"')[2] if i else part for i, part in enumerate(file.read_bytes().split(b"base64,"))
    )


@pytest.mark.usefixtures("marked")
def test_ids_are_counted_and_a_group_is_named(run):
    run("effects", "s.toml", "--out", "out")
    settings = Path("out/effects.txt").read_text(encoding="utf-8-sig").partition("as a study file:")[2]
    counted = "57 ids, which this file leaves out"
    assert tomllib.loads(settings)["where"] == {
        "voter": ["Blue", "Red"],
        "respondent": counted,
        "panel": counted,
    }
    Path("again.toml").write_text(settings, encoding="utf-8")
    ran = run("effects", "again.toml")
    assert ran.status
    assert counted in ran.err
