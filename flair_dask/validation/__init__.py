"""Judging fits: cross-validation, and simulated surveys with their truth."""
