"""The stages of a fit: start, rounds, finish and draws."""
