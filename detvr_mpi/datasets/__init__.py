"""Rows: reading LibSVM files, and partitioning them among clients."""

from pathlib import Path

# UCI Adult (Becker and Kohavi, 1996), as data/binarise_adult.py builds it.
BUNDLED = Path(__file__).with_name("adult.svm.xz")
BUNDLED_NAME = "the bundled Adult set"
