#!/usr/bin/env python3
"""Build the image, run one MPI job across containers, and tear them down. See --help."""

import sys

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("detvr: error: this needs Python 3.11 or later")
if sys.platform == "win32":
    sys.exit("detvr: error: this does not run on Windows itself; there, run it in WSL 2")

from cluster.command import main

sys.exit(main(sys.argv[1:]))
