"""How far some long work has come, and its displays."""
