"""Markov chains: arrays in, arrays out.

Rows are the last axis everywhere, since with few states that is the only long one. Tracks lie
end to end with no padding, and `first` marks the row at which each starts. Functions given NumPy
arrays return NumPy arrays; given JAX arrays they can be traced.
"""
