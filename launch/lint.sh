#!/bin/sh
# Install what is missing, and check the code's style, types and layers.
set -eu
. "$(dirname -- "$0")/environment.sh"

install "$mpi,test,lint"
cd "$checkout"
"$venv/bin/ruff" check
"$venv/bin/ruff" format --check
"$venv/bin/mypy"
"$venv/bin/lint-imports" --no-logo
