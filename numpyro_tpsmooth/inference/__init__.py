"""Penalised modes, smoothing parameters and posteriors, for any `Objective`."""
