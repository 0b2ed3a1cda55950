"""The published model: independent, data-driven priors, and the joint posterior mode."""
