"""The priors. Each owns its state, its memory projection, its merge key and its cautions."""
