"""The posterior of any `Estimate`: the Laplace approximation, NUTS and ArviZ."""
