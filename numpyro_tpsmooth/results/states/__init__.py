"""The hidden states: decoding, occupancy and dwell times."""
