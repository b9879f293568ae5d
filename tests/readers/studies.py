"""Small simulated tables, made without the package's readers."""

import warnings

import numpy as np
import pandas as pd

import bayespolicy as bp
from bayespolicy.data.conjoint import task_weights

IDS = {"outcome": "chosen", "respondent": "id", "task": "task", "profile": "side"}
LEVELS = {
    "experience": ["NA", "None", "Sénateur"],
    "price": ["0.5", "1.25", "10"],
    "code": ["05", "10%", "36"],
    "union": ["No", "Yes"],
    "veteran": ["No", "Yes"],
}


def table(respondents=30, tasks=3, width=2, seed=0, levels=LEVELS):
    """One row per profile, with choices that follow the first factor."""
    rng = np.random.default_rng(seed)
    size = respondents * tasks * width
    frame = pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, respondents + 1), tasks * width),
            "task": np.tile(np.repeat(np.arange(1, tasks + 1), width), respondents),
            "side": np.tile(np.arange(1, width + 1), respondents * tasks),
            **{name: rng.choice(labels, size) for name, labels in levels.items()},
        }
    )
    name, labels = next(iter(levels.items()))
    utility = ((frame[name] == labels[-1]).to_numpy() + rng.gumbel(size=size)).reshape(-1, width)
    frame["chosen"] = (utility == utility.max(axis=1, keepdims=True)).ravel().astype(int)
    frame["member"] = np.repeat(rng.choice(["No", "Yes"], respondents), tasks * width)
    frame["weight"] = np.repeat(rng.integers(20, 300, respondents) / 100, tasks * width)
    return frame


def read(source, **options):
    return bp.read(source, **(IDS | options))


def read_fully(source, **options):
    return read(
        source, **({"factors": list(LEVELS), "covariates": ["member"], "weights": "weight"} | options)
    )


def with_warnings(reader, *args, **options):
    """The study, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bp.AnalysisWarning)
        data = reader(*args, **options)
    return data, "\n".join(str(warning.message) for warning in caught)


def assert_same(one, other):
    assert one.design == other.design
    assert one.tasks.categories == other.tasks.categories
    assert list(one.respondent_ids) == list(other.respondent_ids)
    np.testing.assert_array_equal(one.outcome, other.outcome)
    np.testing.assert_allclose(task_weights(one), task_weights(other), rtol=1e-6)
    for name in ("levels", "is_none", "available", "shown", "respondent"):
        np.testing.assert_array_equal(getattr(one.tasks, name), getattr(other.tasks, name))
    for name, values in one.tasks.covariates.items():
        np.testing.assert_array_equal(values, other.tasks.covariates[name])


def wide(frame, factors=LEVELS):
    """One row per task, with the chosen side in `pick`."""
    rows = frame.pivot(index=["id", "task", "member", "weight"], columns="side", values=[*factors, "chosen"])
    pick = rows["chosen"].astype(int).idxmax(axis=1)
    rows.columns = [f"{name}_{side}" for name, side in rows.columns]
    return rows.assign(pick=pick).reset_index()


def export(frame, seed=0, texts=False):
    """A Qualtrics export with its three header records, in which each respondent has their own row order."""
    rng, records = np.random.default_rng(seed), []
    for person, rows in frame.groupby("id"):
        record = {"ResponseId": person, "member": rows["member"].iloc[0], "weight": rows["weight"].iloc[0]}
        order = rng.permutation(list(LEVELS))
        for row in rows.to_dict("records"):
            if row["chosen"]:
                record[f"Q{row['task']}"] = f"Candidate {'ABC'[row['side'] - 1]}"
            for r, factor in enumerate(order, 1):
                record[f"F-{row['task']}-{r}"] = factor
                record[f"F-{row['task']}-{row['side']}-{r}"] = row[factor]
        records.append(record)
    body = pd.DataFrame(records).astype(str)
    questions = {name: name for name in body}
    if texts:
        for t in frame["task"].unique():
            questions[f"Q{t}"] = f"Whom do you\nprefer? [Field-F-{t}-1] [Field-F-{t}-1-1] [Field-F-{t}-2-1]"
    return pd.concat(
        [pd.DataFrame([questions, {n: f'{{"ImportId":"{n}"}}' for n in body}]), body], ignore_index=True
    )
