"""What is fitted: the formula, the design, the layout of θ and the calibration."""
