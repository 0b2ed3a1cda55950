"""Tables, covariates, taxonomies and formulas, as users have them."""
