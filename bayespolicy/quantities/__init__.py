"""What users ask for: a file for each question."""
