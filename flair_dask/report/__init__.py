"""Summaries, exports, figures and the report. They arrange what `analyses` computes."""
