"""How a log survives a crash, a full disk and a second job."""
