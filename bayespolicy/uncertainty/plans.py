"""Plans: how finely a quantity is averaged over profiles and respondents, and how much error is tolerated."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayespolicy._errors import WarningRecord

AGENTS = 256  # respondents are sampled when there are more agents than this
TOLERATED = 0.1  # of a standard error
NOTICEABLE = 2.5  # times the tolerated error: a quarter of a standard error
VALUE_FLOOR = 2e-4  # in a quantity's units: tolerated whatever the standard error
POLICY_FLOOR = 1e-3


class Plan(NamedTuple):
    """A rule, and how finely it is set."""

    name: str
    has_profiles: bool  # it sums over real profiles
    nodes: int = 0  # how many it samples; 0 if it takes all
    agents: int = AGENTS
    linked: bool = False  # its utilities are on the scale of the model's own link
    multipliers: np.ndarray | None = None  # of the first sample of respondents' weights: see `reweighting`
    replicates: int = 0  # the fresh samples from which those came

    def with_agents(self, agents: int) -> "Plan":
        """The same rule, on a plain sample of another size."""
        return self._replace(agents=agents, multipliers=None, replicates=0)

    @property
    def enumerates(self) -> bool:
        """Whether it sums over every profile."""
        return self.has_profiles and not self.nodes


EXACT = Plan("exact", has_profiles=True)
MOMENTS = Plan("moments", has_profiles=False)
NODES = Plan("nodes", has_profiles=True, nodes=4096)


class Check(NamedTuple):
    """A plan's measured error."""

    plan: Plan
    errors: np.ndarray  # [output]
    excess: float = 0.0  # the largest, as a multiple of what is tolerated
    remaining: Sequence[Plan] = ()  # the plans still to try; none if this one is to be kept
    respondents: int = 0  # how many it samples; 0 if it takes all

    @property
    def error(self) -> float:
        """The largest."""
        return float(self.errors.max())


def value_tolerance(se: np.ndarray, unit: float) -> np.ndarray:
    """The error that is tolerated in values with these standard errors."""
    return np.maximum(TOLERATED * np.nan_to_num(se), VALUE_FLOOR * unit)


def integration_warnings(check: Check, size: str, error_in_draws: float) -> Iterator[WarningRecord]:
    """If even the finest plan that was tried has an error of some `size`."""
    if error_in_draws:
        yield WarningRecord(
            "integration_error",
            f"In the more extreme draws the integration error of the {check.plan.name!r} method reaches "
            f"{error_in_draws:.2g}, so posterior intervals are approximate. Use integration='auto'.",
        )
    if check.excess > NOTICEABLE:
        people = f", over {check.respondents:,} sampled respondents" if check.respondents else ""
        yield WarningRecord(
            "integration_error",
            f"The integration error ({check.plan.name!r} method{people}) is not negligible beside the "
            f"standard errors: up to {size}",
        )
