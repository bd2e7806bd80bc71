#!/bin/sh
# Install gaiacal and its development tools into .venv-dev and run the tests.
# It runs a quick selection, or with --all first every test. Other arguments go to pytest.
# PYTHON names the interpreter, and VENV another folder.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
. "$root/scripts/environment.sh"
use_environment "${VENV:-.venv-dev}" "[dev]"
cd "$root"
selection="not slow"
if [ "${1:-}" = --all ]; then
    selection=""
    shift
fi
OPENBLAS_NUM_THREADS=1 exec pytest --numprocesses 2 --dist worksteal -m "$selection" "$@"
