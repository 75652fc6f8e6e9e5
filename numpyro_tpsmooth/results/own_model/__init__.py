"""The result of `efs`: a user's own NumPyro model, in the views that all results work on."""
