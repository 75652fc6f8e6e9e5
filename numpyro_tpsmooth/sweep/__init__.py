"""From each row's derivatives in its few predictors to the Hessian in all the coefficients."""
