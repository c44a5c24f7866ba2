"""Settings become runs: they are validated, expanded, given defaults, and built. No traffic."""
