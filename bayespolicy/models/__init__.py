"""The built-in outcome models. Each is a plain NumPyro program."""

from bayespolicy.models.regression import Linear, Logit

__all__ = ["Linear", "Logit"]
