"""Studies to try the package on."""

from bayespolicy.data.simulated import candidates, candidates_utility

__all__ = ["candidates", "candidates_utility"]
