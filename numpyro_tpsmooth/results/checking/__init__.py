"""How well a model fits: pseudo-residuals, densities and comparisons."""
