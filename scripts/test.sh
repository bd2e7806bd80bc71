#!/bin/sh
# Install gaiacal and its development tools into .venv-dev and run the tests.
# Arguments go to pytest. PYTHON names the interpreter, and VENV another folder.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
. "$root/scripts/environment.sh"
use_environment "${VENV:-.venv-dev}" "[dev]"
cd "$root"
OPENBLAS_NUM_THREADS=1 exec pytest --numprocesses 2 --dist worksteal "$@"
