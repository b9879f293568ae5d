"""Coverage of the gallery's paper_transformer.py, on the truths of `Transformer` in study_models.py.

Its posterior is a mean-field approximation, so no coverage is asked of it.
"""

import warnings
from pathlib import Path
from runpy import run_path
from typing import Any

from studies import Study, show
from study_models import measure, three_way

import bayespolicy as bp

GALLERY = run_path(str(Path(__file__).parents[1] / "models" / "paper_transformer.py"))


def fit(data: bp.Conjoint, seed: int, **_: Any) -> bp.Fit:
    """With few draws, since debiasing runs the network on the whole study in each."""
    return GALLERY["fit"](data, draws=100, seed=seed)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bp.AnalysisWarning)
    study = Study(__doc__, replications=20, quick=2)
    table = {}
    for name, size in (("small", 0.15), ("large", 0.6)):
        table |= measure(study, f"paper-{name}", three_way(size)._replace(fit=fit, targets={}))
    show("Coverage and width of 95% intervals", table, ["model", "quantity"])
    study.finish()
