"""What is known about the samples and the species: covariates and taxonomy."""
