"""The published method: its start, its column and row updates, and ρ."""
