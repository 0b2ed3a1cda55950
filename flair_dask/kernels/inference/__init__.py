"""From estimates to findings: tests, intervals, draws, predictions and their accuracy."""
