"""The stored fit as the analyses see it, and their map and reduce over its species."""
