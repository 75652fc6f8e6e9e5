"""Any NumPyro model as an `Objective`, by automatic differentiation."""
