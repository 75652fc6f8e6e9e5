"""Hidden Markov models with penalised smooths and tensor-product interactions, for NumPyro."""
