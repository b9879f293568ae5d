"""Whatever a reader is given, it returns a sound study or raises InputError."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayespolicy as bp
from bayespolicy.data.conjoint import as_shown, profile_outcomes, task_weights
from bayespolicy.data.design import space_of
from tests.readers.studies import IDS, LEVELS, export, table, wide
from tests.readers.test_codings import numbered, ranked

SHARED = {"covariates": ["member"], "weights": "weight"}
SIDES = {name: [f"{name}_1", f"{name}_2"] for name in LEVELS}
READERS = {
    "long": (bp.read, table(6), IDS | SHARED),
    "rated": (bp.read, table(6).assign(chosen=np.arange(36) % 7), IDS | SHARED),
    "ranked": (bp.read, ranked(3, respondents=6), IDS | SHARED | {"coding": "rank"}),
    "numbered": (bp.read, numbered(table(6, width=3), "first"), IDS | SHARED | {"coding": "position"}),
    "wide": (
        bp.read_wide,
        wide(table(6)),
        {"outcome": "pick", "factors": SIDES, "respondent": "id"} | SHARED,
    ),
    "qualtrics": (bp.read_qualtrics, export(table(6), texts=True), {"choices": ["Q1", "Q2", "Q3"]} | SHARED),
}
CELLS = [
    *(
        "",
        " ",
        "NA",
        "x",
        "1,5",
        "1e999",
        "-1",
        "0",
        "1",
        "2",
        "²",
        "٣",
        "9" * 400,
        "\ud800",
        "a\nb",
        "Yes",
        "F-1-1",
    ),
    *(
        None,
        np.nan,
        np.inf,
        1e300,
        1e-320,
        0,
        1,
        -3,
        2.5,
        10**30,
        True,
        b"\xff",
        pd.NA,
        pd.NaT,
        pd.Timestamp(0),
        1j,
    ),
    *([1], {}, (1, 2)),
]
ARGUMENTS = [
    *(
        None,
        "",
        "id",
        "side",
        "chosen",
        "union",
        "rank",
        "position",
        "Q1",
        0,
        1.5,
        True,
        [],
        {},
        [None],
        [[]],
        ["id"],
        ["Q1", "Q1"],
    ),
    *(
        [["Q1", "Q2"]],
        [1, 2],
        {"id": 1},
        {"id": None},
        {"id": []},
        {"side": 2},
        {"Q2": "Q1"},
        {1: {}},
        {"a": ["id"]},
    ),
    *(np.array([1, 2]), pd.Series(["union"]), bp.Design(LEVELS), object()),
]
PIECES = [
    b'"',
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b"\0",
    b"\xff\xfe",
    b"\xe9",
    b"\xef\xbb\xbf",
    b" ",
    b"1",
    b"",
]
OPTIONS = {
    bp.read: [*IDS, "factors", "none", "coding", "tie"],
    bp.read_wide: ["outcome", "task", "factors", "none", "answers", "coding", "tie"],
    bp.read_qualtrics: ["choices", "ratings", "answers", "repeated", "flipped", "factors", "none"],
}


def attempt(reader, source, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.AnalysisWarning)
        try:
            data = reader(source, **options)
        except bp.InputError:
            return
    tasks = data.tasks
    first = as_shown(data).rows
    assert len(data.to_frame()) == tasks.available[first].sum() > 0
    assert not profile_outcomes(data)[~tasks.available].any()
    assert np.isfinite(data.outcome).all()
    whole = tasks.available & ~tasks.is_none & tasks.shown.all(axis=1, keepdims=True)
    assert task_weights(data).mean() == pytest.approx(1)
    assert (space_of(data.design).cells_of(tasks.levels)[whole] >= 0).all()


def damage_table(kind, seed):
    (reader, frame, options), rng = READERS[kind], np.random.default_rng(seed)
    frame, options = frame.astype(object), dict(options)
    for step in rng.integers(0, 6, rng.integers(1, 4)):
        if step < 3:
            cells = frame.to_numpy(dtype=object, copy=True)
            column, value = rng.integers(frame.shape[1]), CELLS[rng.integers(len(CELLS))]
            for row in np.flatnonzero(rng.random(len(frame)) < (0.05, 0.5, 1)[step]):
                cells[row, column] = value
            frame = pd.DataFrame(cells, columns=frame.columns, dtype=object)
        elif step == 3:
            frame = frame.iloc[np.sort(rng.integers(len(frame), size=rng.integers(1, len(frame) + 1)))]
        else:
            name = rng.choice([*OPTIONS[reader], "respondent", "covariates", "weights", "where", "design"])
            options[str(name)] = ARGUMENTS[rng.integers(len(ARGUMENTS))] if step == 4 else None
    attempt(reader, frame, options)


def damage_file(kind, seed, path):
    (reader, frame, options), rng = READERS[kind], np.random.default_rng(seed)
    content = bytearray(frame.to_csv(index=False, sep=",;"[seed % 2]).encode())
    for _ in range(rng.integers(1, 6)):
        start = rng.integers(len(content) + 1)
        content[start : start + rng.choice([0, 1, 1, 30, 3000])] = PIECES[rng.integers(len(PIECES))]
    path.write_bytes(content)
    attempt(reader, path, options)


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 100), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_damaged_tables_and_arguments(kind, seeds):
    for seed in seeds:
        damage_table(kind, seed)


@pytest.mark.parametrize("kind", ["long", "rated", "wide", "qualtrics"])
@settings(max_examples=20)
@given(seed=st.integers(0, 2**32))
def test_damaged_files(kind, seed, tmp_path):
    damage_file(kind, seed, tmp_path / "study.csv")
