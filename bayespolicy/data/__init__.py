"""Designs, tasks and the readers that make them."""
