"""The user's own parts: loading them, and fitting each to the interface for a block of clients."""
