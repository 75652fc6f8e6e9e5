"""What a fit implies at given covariates, with bands."""
