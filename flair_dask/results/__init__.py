"""`Fit` and its parts. Each method checks its arguments, makes one call, and labels the result."""
