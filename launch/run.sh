#!/bin/sh
# Install what is missing, and run a job on this machine. Arguments are flags of `detvr run`.
#
#   DETVR_RANKS   the number of ranks, the server included (default: 21)
set -eu
. "$(dirname -- "$0")/environment.sh"

install "$mpi"
set -- -n "${DETVR_RANKS:-21}" "$venv/bin/python" -m detvr_mpi.run "$@"
if [ "$mpi" = openmpi ]; then
    set -- --oversubscribe --allow-run-as-root "$@"
fi
exec "$venv/bin/mpirun" "$@"
