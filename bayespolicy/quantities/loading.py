"""`load`."""

import json
from os import PathLike
from typing import Any

from bayespolicy._errors import InputError
from bayespolicy.inference.fit import Fit
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.models.protocol import Model
from bayespolicy.quantities.policies.result import Result
from bayespolicy.results.estimate_table import table_from_tree
from bayespolicy.results.fits import fit_from_tree
from bayespolicy.results.migration import up_to_date
from bayespolicy.results.storage import read


def load(path: str | PathLike[str], model: Model | None = None) -> Any:
    """Open a `Fit`, a `Result` or a table that `save` wrote. Nothing is unpickled, and no code in it is run.

    Parameters
    ----------
    path
        The netCDF file.
    model
        For a fit of your own program, that program. It is refused if it no longer predicts as it did.
        A result needs none.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bayespolicy as bp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "fit.nc")
    ...     bp.fit(bp.datasets.candidates(), draws=200).save(path)
    ...     bp.load(path).model
    Logit('shrunk')
    """
    tree = read(path)
    try:
        tree = up_to_date(tree)
        if tree.attrs["kind"] == "table":
            if model is not None:
                raise InputError("The file holds a table, which needs no `model`. Leave it out.")
            return table_from_tree(tree)
        if tree.attrs["kind"] == "fit":
            return Fit(fit_from_tree(tree, model))
        result = Result(tree)
        repr(result)  # it reads every part, so a missing one shows now
    except (KeyError, json.JSONDecodeError) as error:
        raise InputError(
            f"{str(path)!r} is damaged: it lacks a readable {error}. Use a backup of it."
        ) from error
    fitted = result.settings["model"]
    if model is not None and as_outcome_model(model).name != fitted:
        raise InputError(f"The file holds a result of {fitted}, not of {model!r}. A result needs no `model`.")
    return result
