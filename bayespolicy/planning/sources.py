"""What a plan is made from: a fit, a result or a table of estimates, each with the fit behind it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, quoted, require_count
from bayespolicy.data.conjoint import as_shown
from bayespolicy.data.frame import RESPONDENT
from bayespolicy.data.tasks import label_places
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.predictive.coordinates import Coordinates
from bayespolicy.planning.candidates import Candidates
from bayespolicy.planning.regret import regret_weights
from bayespolicy.programs.program import Program
from bayespolicy.programs.sizes import finds_none, runs, with_products
from bayespolicy.quantities.parameters import parameter_table
from bayespolicy.quantities.policies.result import Result
from bayespolicy.results.estimate_table import rows_of
from bayespolicy.results.tables import summaries
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.validation.coverage import every_row


@dataclass(frozen=True)
class Source:
    """A fit, whose aim is D-efficiency."""

    given: object
    asked: Fitted  # for the people whom the estimates are about

    aim = "D-error"

    @property
    def fit(self) -> Fitted:
        """For new respondents like the study's."""
        return self.asked.original

    def weights(self, coordinates: Coordinates) -> np.ndarray | None:
        """The ``W`` of the criterion ``tr(W Σ)``."""
        return None

    @cached_property
    def figures(self) -> tuple[pd.DataFrame, Estimates]:
        """Its `every_row`, and the estimates behind them."""
        table = self.given if isinstance(self.given, pd.DataFrame) else parameter_table(self.fit, 0.95)
        return every_row(table, None), rows_of(table).estimates

    def program(self, alternatives: int | None) -> Program:
        """The fit's, on tasks of so many alternatives."""
        program = self.fit.program
        program.require_route()
        none = sum(program.layout)
        if alternatives is None or require_count("alternatives", alternatives) == len(program.layout):
            return program
        if program.outcome.compares and alternatives > max(none, 1):
            resized = with_products(program, alternatives - none)
            trials = self.fit.structure.trials
            if program.link == "logit" and runs(resized, trials) and finds_none(program, trials):
                return resized
        raise InputError(
            f"The model was fitted to tasks of {len(program.layout)} alternatives"
            f"{', one of them none' * none}, and cannot take {alternatives}. Plan tasks of the fitted size."
        )

    def candidates(self, program: Program) -> Candidates:
        """A labelled study's tasks offer the labels that the pilot's of that size did."""
        data = self.fit.data
        profiles = program.layout.count(False)
        if data.design.labelled_by is None:
            return Candidates(data.design, profiles)
        places = label_places(data.tasks)[as_shown(data).rows]
        real = (places >= 0) & (places < len(data.design.levels[data.design.labelled_by]))
        alike = real.sum(axis=1) == profiles
        lineups = places[alike][real[alike]].reshape(-1, profiles)
        return Candidates(data.design, profiles, lineups if len(lineups) else None)


class _Table(Source):
    aim = "variance"

    def weights(self, coordinates: Coordinates) -> np.ndarray:
        slopes = coordinates.of_influence(self.figures[1].influence)
        slopes = slopes[np.isfinite(slopes).all(axis=1)]
        return np.asarray(slopes.T @ slopes)


class _Policy(Source):
    given: Result

    aim = "regret"

    def weights(self, coordinates: Coordinates) -> np.ndarray:
        return regret_weights(self.given, self.asked, coordinates)

    @cached_property
    def figures(self) -> tuple[pd.DataFrame, Estimates]:
        tables = summaries(self.given, 0.95).values()
        return every_row(self.given, 0.95), Estimates.joined([rows_of(table).estimates for table in tables])


def source_of(given: object) -> Source:
    """Refuse what has no fit behind it."""
    if isinstance(given, Fit):
        return Source(given, fitted_of(given))
    if not isinstance(given, Result | pd.DataFrame):
        raise InputError(
            f"`source` must be a Fit, a Result or a table of a fit's estimates, not {quoted(given)}."
        )
    estimates = given._estimates if isinstance(given, Result) else rows_of(given).estimates
    fit = estimates.basis.fit
    if fit is None:
        raise InputError(
            "This was loaded or unpickled, so the fit behind it is not at hand. Load the fit, and work it "
            "out from that again."
        )
    if RESPONDENT in fit.frame.covariates:
        raise InputError(
            "These estimates are about known respondents, who will not answer again. Work them out with "
            "respondents='new'."
        )
    return _Policy(given, given._fit or fit) if isinstance(given, Result) else _Table(given, fit)
