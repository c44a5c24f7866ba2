"""The user's own parts: loading them, and fitting each to the engine's interface for a block."""
