"""The questions that a finished fit answers, with a module for each."""
