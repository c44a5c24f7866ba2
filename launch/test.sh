#!/bin/sh
# Install what is missing, and run the tests. Arguments go to pytest.
set -eu
. "$(dirname -- "$0")/environment.sh"

install "$mpi,test"
if [ -n "${DETVR_DATA:-}" ]; then
    DETVR_DATA=$(CDPATH='' cd -- "$DETVR_DATA" && pwd) || fail "DETVR_DATA is not a folder"
fi
cd "$checkout"
exec "$venv/bin/python" -m pytest "$@"
