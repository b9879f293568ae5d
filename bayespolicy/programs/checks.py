"""`check_model`: trying a program against the contract before any time goes into fitting it."""

import math
from dataclasses import dataclass

import numpy as np

from bayespolicy._compile import double_precision
from bayespolicy._errors import warn_all
from bayespolicy.data.conjoint import Conjoint, require_conjoint, sample_frame
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.models.protocol import Model
from bayespolicy.programs.contract import check_predictions, inspect_program
from bayespolicy.programs.density import Density
from bayespolicy.programs.program import Program
from bayespolicy.programs.structure import find_structure
from bayespolicy.programs.tracing import blamed_on_program


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """What `check_model` found in a program that keeps the contract."""

    sites: dict[str, tuple[int, ...]]  # shared by all respondents, with their shapes
    respondent_sites: dict[str, tuple[int, ...]]  # with the shape of one respondent's value
    covariates: tuple[str, ...]  # those that the program uses
    symmetric: bool  # the order of the alternatives does not matter
    utility: bool  # a profile has one utility, whoever it meets
    pairwise: bool  # and that has no interaction among three factors

    def __repr__(self) -> str:
        count = sum(math.prod(shape) for shape in self.sites.values())
        form = "pairwise" if self.pairwise else "beyond pairwise" if self.utility else "none"
        lines = [
            "The program keeps the contract.",
            f"shared sites: {', '.join(self.sites) or '(none)'} ({count:,} numbers)",
            f"respondents' sites: {', '.join(self.respondent_sites) or '(none)'}",
            f"covariates used: {', '.join(self.covariates) or '(none)'}",
            f"utility: {form}",
            f"order of alternatives: {'ignored' if self.symmetric else 'matters, so values average over it'}",
        ]
        return "\n  ".join(lines)


def check_model(model: Model, data: Conjoint) -> ModelCheck:
    """Try a program against the contract, at random parameters. A breach raises `InputError`.

    Parameters
    ----------
    model
        A NumPyro program ``model(tasks, outcome=None)``, or a built-in model.
    data
        The study that it is meant for.

    Returns
    -------
    An object with the attributes ``sites``, ``respondent_sites``, ``covariates``, ``symmetric``,
    ``utility`` and ``pairwise``. Print it.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.check_model(bp.models.Logit("none"), bp.datasets.candidates(20, 2)).pairwise
    True
    """
    require_conjoint(data)
    model, data = as_outcome_model(model).bind(data)
    program = inspect_program(model, data)
    with double_precision():
        density = checked_density(program, data)
        params = _values_at(density, density.start(np.random.default_rng(0)))
    warn_all(program.warnings)
    shared = {site.name: params[site.name] for site in program.sites}
    structure = find_structure(program, sample_frame(data), [shared])
    return ModelCheck(
        {site.name: site.shape for site in program.sites},
        {site.name: site.shape for site in (*program.continuous, *program.discrete)},
        tuple(program.read_covariates),
        structure.symmetric,
        structure.utility,
        structure.pairs is not None,
    )


def checked_density(program: Program, data: Conjoint) -> Density:
    """A program's density. Its predictions are checked at random parameters, at which that is finite."""
    with blamed_on_program():
        density = Density(program, data)
    if program.model.keeps_contract:
        return density
    rng = np.random.default_rng(0)
    try:
        position = density.start(rng)
    except Exception:  # a breach of the contract is the better explanation, if there is one
        check_predictions(program, data, _values_at(density, rng.uniform(-0.5, 0.5, density.size)))
        raise
    check_predictions(program, data, _values_at(density, position))
    return density


def _values_at(density: Density, position: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[0, 0] for name, values in density.draws(position[None, None]).items()}
