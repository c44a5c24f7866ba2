"""A job: loading, set-up and the round loop on the server, and `host` on the other ranks."""
