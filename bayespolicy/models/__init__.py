"""The built-in outcome models. Each is a plain NumPyro program."""

from bayespolicy.models.hierarchical import Hierarchical
from bayespolicy.models.mixture import Mixture
from bayespolicy.models.regression import Linear, Logit
from bayespolicy.models.transformer import Transformer

__all__ = ["Hierarchical", "Linear", "Logit", "Mixture", "Transformer"]
