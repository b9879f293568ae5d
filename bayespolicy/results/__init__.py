"""Labelled results, their summaries and their storage."""
