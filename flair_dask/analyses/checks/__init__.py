"""How well a fit describes its table, and where it cannot be trusted."""
