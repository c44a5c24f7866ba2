"""Entropy coding of integer vectors, for any method to use. `channel` is the way in."""
