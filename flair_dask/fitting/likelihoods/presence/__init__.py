"""Whether each species is present in each sample, through a logit or probit link."""
