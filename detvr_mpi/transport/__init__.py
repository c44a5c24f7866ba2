"""How buffers travel between the server and the ranks that host clients, and how they count."""
