"""The tables that a result keeps for its report, once they have been worked out from the fit."""

import json
from typing import NamedTuple

import pandas as pd
import xarray as xr

from bayespolicy.results.estimate_table import frame_from_saved

SUPPLEMENT = "supplement"  # the attribute that holds them, as JSON


class ReportSection(NamedTuple):
    """The answer to one of the report's questions."""

    tables: dict[str, pd.DataFrame]  # by group; without groups, the one key is empty
    warnings: list[str]
    refusal: str | None  # why there is no answer


def sections_of(tree: xr.DataTree) -> dict[str, ReportSection]:
    """Those that a result holds, by name. It has none until it has made a report with its fit at hand."""
    return {
        name: ReportSection(
            {group: frame_from_saved(**table) for group, table in saved["tables"].items()},
            saved["warnings"],
            saved["refusal"],
        )
        for name, saved in json.loads(tree.attrs.get(SUPPLEMENT, "{}")).items()
    }
