"""`OutcomeModel`: all that the library asks of a model, beyond running it as a NumPyro program."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import WarningRecord
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks

Model = Callable[..., Any]  # as users give it: model(tasks, outcome=None)


class Effect(NamedTuple):
    """Readable quantities that are linear in one site: ``scale * matrix @ site.ravel()``."""

    site: str
    labels: list[str]
    matrix: Any  # dense or sparse
    scale: str | None = None  # the site that multiplies a non-centred one
    derive: Callable[[Mapping[str, Any]], Any] | None = None  # in place of `matrix`, if they are not linear


class Reduction(NamedTuple):
    """A model as a regression, once its first stage has run."""

    model: "OutcomeModel"  # what the fit keeps
    regression: Any  # the `Regression` to fit
    data: Conjoint  # the tasks to fit it to
    fixed: Mapping[str, np.ndarray]  # the sites that the first stage set
    warnings: tuple[WarningRecord, ...]


class OutcomeModel:
    """A NumPyro program with defaults, labels, a fast fit and a saved form. Here each is absent."""

    # Defaults.
    method: ClassVar[str] = "auto"  # what `method="auto"` means; here, that methods are tried in turn
    # What need not be found out by running it. For any other program, the same is checked or probed for.
    keeps_contract: ClassVar[bool] = False  # it reads only its arguments, and neither masks nor scales a site
    has_one_form: ClassVar[bool] = False  # its utility is alike for all respondents, profiles and choice sets
    scale_suffix: ClassVar[str | None] = None  # what the names of its learned scales, and no others, end in
    pairwise: ClassVar[bool] = False  # its utility has main effects and pairs only
    # Labels.
    class_sites: ClassVar[tuple[str, ...]] = ()  # those whose last axis runs over latent classes

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        """The NumPyro program."""
        raise NotImplementedError

    @property
    def given(self) -> Model:
        """The model as its user knows it."""
        return self

    @property
    def name(self) -> str:
        """What results call it."""
        return repr(self)

    @property
    def staged(self) -> bool:
        """Whether a game must tell it which contests are primaries."""
        return False

    @property
    def flat_prior(self) -> bool:
        """Whether some effects are unpenalised, so that draws from its prior mean nothing."""
        return False

    @property
    def shrinks_pairs(self) -> bool:
        """Whether it is known to have interactions of all pairs, though it is fitted as no regression."""
        return False

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        """Check that the model suits a study, and fix what it takes from it. Binding twice is harmless."""
        return self, data

    def priors(self) -> list[str] | None:
        """Its priors in words, a line each."""
        return None

    def effects(self, tasks: Tasks) -> dict[str, Effect]:
        """What summaries show in place of sites that are coded in contrasts."""
        return {}

    def regression_method(self, method: str) -> str | None:
        """If a method has a fast fit of it as a regression, the method that then fits that regression."""
        return None

    def first_stage(self) -> str | None:
        """What a fast fit runs to make it a regression: "lasso" or "encoder". None if it is one already."""
        return None

    def class_terms(
        self, tasks: Tasks, outcome: Array, params: Mapping[str, Array]
    ) -> tuple[Array, Array] | None:
        """A faster way to `programs.classes.class_terms`."""
        return None

    def to_json(self) -> str:
        """Its saved form; empty if its user must pass it to `load`."""
        return ""


@dataclass(frozen=True, eq=False)
class UserProgram(OutcomeModel):
    """Any callable. Nothing about it is taken on trust."""

    function: Model

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        self.function(tasks, outcome)

    @property
    def given(self) -> Model:
        return self.function

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)
