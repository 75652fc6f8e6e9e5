"""The formula level's log-likelihood, with its gradient and Hessian."""
