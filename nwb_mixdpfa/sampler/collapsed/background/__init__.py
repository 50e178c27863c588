"""What moves the units' rates and is no population: covariates, private drift and shared signals."""
