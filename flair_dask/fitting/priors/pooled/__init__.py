"""The pooled prior, which is learned from the community."""
