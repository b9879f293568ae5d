"""What a result keeps of the study behind it."""

from typing import Any

import numpy as np

from bayespolicy.data.conjoint import Conjoint, describe_tasks
from bayespolicy.data.log import notes_to_json, shared
from bayespolicy.data.tasks import outcome_kind, usual_layout


def study_summary(data: Conjoint) -> dict[str, Any]:
    """The study's size, kind and notes. Results get passed on, so it has no answers and no ids."""
    layout = usual_layout(data.tasks)
    return {
        "tasks": data.n_tasks,
        "respondents": data.n_respondents,
        "alternatives": data.n_alternatives,
        "outcome": outcome_kind(data.tasks).name,
        "description": describe_tasks(data),
        "profiles": layout.count(False),  # in the task that a value is about
        "offers_none": any(layout),
        "ties": int(outcome_kind(data.tasks).ties(data.outcome).sum()),
        "partial": not np.asarray(data.tasks.shown).all(),
        "weighted": data.weights is not None,
        "columns": data.columns,
        **notes_to_json([shared(note) for note in data.notes]),
    }
