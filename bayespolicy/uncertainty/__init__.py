"""The one engine, which gives any quantity its estimates and both kinds of interval. `engine` is the pass."""
