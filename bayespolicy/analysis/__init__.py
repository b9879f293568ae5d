"""The questions that users put to a study or a fit."""
