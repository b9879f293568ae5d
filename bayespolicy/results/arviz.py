"""The one place that knows which ArviZ is installed."""

from importlib import metadata
from typing import Any

import xarray as xr


def for_arviz(tree: xr.DataTree) -> Any:
    """A copy of a tree: a tree for ArviZ 1.x, as `InferenceData` for 0.x."""
    tree = tree.copy(deep=True)
    if not metadata.version("arviz").startswith("0."):
        # Its summary cannot stack variables of which only some have a coordinate that is no index.
        tree["posterior"] = xr.DataTree(tree["posterior"].to_dataset().reset_coords(drop=True))
        return tree
    import arviz

    groups: dict[str, Any] = {name: node.to_dataset() for name, node in tree.children.items()}
    return arviz.InferenceData(attrs=dict(tree.attrs), **groups)
