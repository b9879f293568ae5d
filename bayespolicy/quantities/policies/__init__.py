"""The best policy or equilibrium as a quantity, and the `Result` that holds it."""
