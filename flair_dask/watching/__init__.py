"""Following a job from elsewhere, and running one without blocking."""
