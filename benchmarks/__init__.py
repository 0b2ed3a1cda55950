"""Speed, memory and accuracy measurements. Each module's docstring gives its command."""
