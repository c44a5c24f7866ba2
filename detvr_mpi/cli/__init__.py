"""The `detvr` commands: parsing and printing only."""
