"""Answers from a finished fit: tables, associations, prediction, plots and the report."""
