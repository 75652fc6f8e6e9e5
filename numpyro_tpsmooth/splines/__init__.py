"""Spline bases, their penalties and constraints, on plain arrays and in mgcv's conventions."""
