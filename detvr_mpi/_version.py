"""The release. It is apart from `__init__`, so that no module imports the package's top."""

__version__ = "0.2.0"
