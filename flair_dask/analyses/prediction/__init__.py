"""Probabilities and reads at fitted or new samples."""
