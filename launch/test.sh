#!/bin/sh
# Install what is missing, and run the tests. Arguments go to pytest: `-m quick` picks those that
# take under a minute together, and `-n 0` runs them in one process.
set -eu
. "$(dirname -- "$0")/environment.sh"

install "$mpi,test"
if [ -n "${DETVR_DATA:-}" ]; then
    DETVR_DATA=$(CDPATH='' cd -- "$DETVR_DATA" && pwd) || fail "DETVR_DATA is not a folder"
fi
cd "$checkout"
# Or every rank of every job would compile the same modules.
unset PYTHONDONTWRITEBYTECODE
# A file stays on one worker, with its fixtures, and files are handed out in the order collected.
exec "$venv/bin/python" -m pytest -n auto --dist loadfile --no-loadscope-reorder "$@"
