"""The LibSVM format. `reader` is the way in."""
