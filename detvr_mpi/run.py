"""`python -m detvr_mpi.run`, which is the same as `detvr run`."""

import sys

from detvr_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
