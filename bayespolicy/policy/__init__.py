"""Arrays in, arrays out: expectation rules, penalties, solvers, Jacobians and certificates."""
