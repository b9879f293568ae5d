"""`Fitted`: all that the rest of the package may ask of a fit. A user's `Fit` holds one."""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._arrays import take
from bayespolicy._errors import InputError, listing
from bayespolicy.data.conjoint import Conjoint, sample_frame
from bayespolicy.data.frame import Frame
from bayespolicy.data.tasks import labels_keep_their_places
from bayespolicy.inference.basis import Basis, DrawBasis, ParameterBasis
from bayespolicy.inference.labels import Variable, variables_of
from bayespolicy.inference.own_posterior import WEIGHTS_NOT_IN_DRAWS, unweighted_own
from bayespolicy.inference.posterior import Posterior, usable_draws
from bayespolicy.inference.predictive.membership import membership_table
from bayespolicy.inference.predictive.one_step import OneStepEstimator, one_step_estimator
from bayespolicy.inference.predictive.pointwise import shared_draws
from bayespolicy.inference.predictive.relabel import class_order, matching, renumbered
from bayespolicy.inference.predictive.residuals import Residuals
from bayespolicy.programs.program import ORDER, Program
from bayespolicy.programs.structure import Structure, find_structure, representative_rows

PRIOR = "prior"  # the method of a fit that has only the prior's draws
PILOT = 32  # draws that stand for all, while an approximation is chosen and checked
_HASHED = 32  # entries of each site, in every draw, by which a fit is known
_PROBED = 8  # draws in which a program's structure is looked for


@dataclass(frozen=True, eq=False)
class Fitted:
    """A program, a study and a posterior. What follows from them is worked out when it is first asked for."""

    program: Program
    data: Conjoint
    posterior: Posterior
    method: str
    robust: bool
    seed: int
    numbering: np.ndarray | None = field(default=None, kw_only=True)  # of latent classes, if not its own

    @cached_property
    def frame(self) -> Frame:
        """The people over whom its values are averaged."""
        return sample_frame(self.data)

    @property
    def prior_only(self) -> bool:
        """Whether its draws are from the prior, and owe nothing to the answers."""
        return self.method == PRIOR

    @property
    def original(self) -> "Fitted":
        """The fit for new respondents like its sample, if this is one for other people: see `audience`."""
        return self

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """``[draw, ...]`` of the sites that all respondents share, with latent classes in a steady order."""
        draws: dict[str, Any] = shared_draws(self.program, self.posterior.flat())
        if self.program.discrete:
            order = self._class_order().reshape(self.posterior.size, -1)
            draws[ORDER] = order if self.numbering is None else order[:, self.numbering]
        return draws

    def numbered_like(self, members: np.ndarray) -> "Fitted":
        """The fit whose classes hold the respondents of another's ``[class, respondent]`` `members`."""
        given = (self.program, self.posterior, self.data)
        order = matching(*given, self.draws[ORDER], members)
        if (np.diff(order) > 0).all():
            return self
        posterior = renumbered(*given, order)
        return replace(self, numbering=order) if posterior is None else replace(self, posterior=posterior)

    @cached_property
    def of_respondents(self) -> Posterior:
        """If respondents have variables of their own, the draws in which each one's follow their answers."""
        self.require_own_draws()
        if not (self.program.continuous or self.program.discrete):
            return self.posterior
        posterior = self.posterior.before_rescaling()
        ignored = self.prior_only or any(w.code == WEIGHTS_NOT_IN_DRAWS.code for w in posterior.warnings)
        if self.data.weights is None or ignored or not self.program.continuous:
            return posterior
        return unweighted_own(self.program, posterior, self.data, self.seed)

    def require_own_draws(self) -> None:
        """Refuse a fit that lacks the draws of its respondents' own variables."""
        if missing := [
            site.name for site in self.program.continuous if site.name not in self.posterior.draws
        ]:
            raise InputError(
                f"The fit has no draws of {listing(missing)}, so it knows only new respondents. Pass them to "
                "`from_draws` too."
            )

    @cached_property
    def pilot(self) -> dict[str, np.ndarray]:
        """A few varied ones of those draws."""
        return self.varied_draws(PILOT)

    def varied_draws(self, count: int = _PROBED) -> dict[str, np.ndarray]:
        """About so many of those draws, among which every parameter varies."""
        return take(self.draws, self._varied(count))

    @property
    def central(self) -> dict[str, np.ndarray]:
        """Draws whose mean outputs are near the estimate's: the mode alone, or else the pilot."""
        gaussian = self.posterior.gaussian
        if gaussian is None:
            return self.pilot
        modes = {name: np.asarray(x)[None] for name, x in gaussian.estimate.items() if name in self.draws}
        return modes if self.numbering is None else modes | {ORDER: self.numbering[None]}

    @cached_property
    def residuals(self) -> Residuals:
        """Those of its study, under the `central` draws."""
        return Residuals.of(self.program, self.central, self.posterior.fixed, self.data)

    def with_few_draws(self, count: int) -> "Fitted":
        """The same fit with fewer `draws`, unless the Delta method stands on them. It shares all else."""
        if self.posterior.gaussian is None:
            return self
        few = copy.copy(self)
        vars(few)["draws"] = take(self.draws, slice(None, None, -(-self.posterior.size // count)))
        return few

    def some_draws(self, count: int = _PROBED) -> list[Mapping[str, np.ndarray]]:
        """A few varied draws, as whole sets of parameters."""
        return [{**self.posterior.fixed, **take(self.draws, row)} for row in self._varied(count)]

    @cached_property
    def structure(self) -> Structure:
        """What is known of the program's predictions for the study's usual task."""
        structure = find_structure(self.program, self.frame, self.some_draws())
        if not structure.symmetric and labels_keep_their_places(self.data.tasks):
            label = self.data.design.labelled_by
            raise InputError(
                f"The program's predictions depend on an alternative's place. Each level of {label!r} always "
                "had the same one, but a question may seat it anywhere. Pick out the labels by name, with "
                f"factor_columns(tasks, {label!r}), and fit again."
            )
        return structure

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The program's sites, with the labels of their axes."""
        return variables_of(self.program, self.data, self.posterior.labels)

    @cached_property
    def basis(self) -> Basis:
        """The Delta method's covariance."""
        gaussian = self.posterior.gaussian
        shape = self.posterior.shape
        if gaussian is not None:
            return ParameterBasis(self._digest(), gaussian.name, shape, gaussian.covariance, fit=self)
        name = "posterior draws, rescaled to cluster" if self.robust else "posterior draws"
        return DrawBasis(self._digest(), name, shape, fit=self)

    @cached_property
    def one_step(self) -> OneStepEstimator | str:
        """What undoes the priors' shrinkage, or why nothing can."""
        if self.prior_only:
            return "the draws are from the prior"
        unchecked = self.method == "from_draws" and not self.robust  # rescaled draws have passed the check
        return one_step_estimator(self.program, self.posterior, self.data, self.robust, unchecked)

    def membership(self, given: str | Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
        """As `Fit.membership`."""
        answered = isinstance(given, str) and given == "answers"
        draws = {**self.draws, **(self.of_respondents if answered else self.posterior).flat()}
        return membership_table(self.program, draws, self.posterior.fixed, self.data, given)

    def _class_order(self) -> np.ndarray:
        """No label has switched in a prior, or around one mode. Sorting would set such classes apart."""
        if self.prior_only or self.posterior.gaussian is not None:
            return np.tile(np.arange(self.program.n_classes, dtype=np.int32), self.posterior.size)
        return class_order(self.program, self.posterior, self.data)

    def _varied(self, count: int) -> np.ndarray:
        """The numbers of some draws that are finite."""
        finite = usable_draws(self.draws)
        return np.asarray(representative_rows(self.draws, finite, count)) if count > 1 else finite[:1]

    def _digest(self) -> str:
        """It tells fits apart, and is the same after saving and loading."""
        gaussian = self.posterior.gaussian
        sites = sorted(self.posterior.flat().items())
        arrays = [values.reshape(len(values), values[0].size)[:, :_HASHED] for _, values in sites]
        arrays += [self.data.outcome, np.array(self.posterior.shape)]
        arrays += [] if gaussian is None else [np.diag(gaussian.covariance)]
        digest = hashlib.sha256(self.program.model.name.encode())
        for values in arrays:
            digest.update(np.asarray(values, dtype=float).tobytes())
        return digest.hexdigest()
