"""Sums over species: richness, turnover and accumulation."""
