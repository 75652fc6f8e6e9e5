"""Fits of a simplified model from several starts, which give the starting values."""
