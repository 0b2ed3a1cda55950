"""The pooled prior: variational updates, relatives, random effects and fields."""
