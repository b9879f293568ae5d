"""Fitting a program, and evaluating it at new profiles."""
