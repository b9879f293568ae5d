"""Questions about given products, which need no expectation rule and no solver."""
