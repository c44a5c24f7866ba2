"""How buffers travel between the server and the workers, and how they are counted."""

# The seconds for which a rank may show no sign of life.
DEFAULT_TIMEOUT = 300.0
SHORTEST_TIMEOUT = 1.0

# Seconds for last words: a launcher that ends a job drops the output that it has not passed on.
TIME_TO_PRINT = 0.2
