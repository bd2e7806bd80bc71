#!/bin/sh
# Run the tests with the lowest version of each dependency that pyproject.toml allows.
set -eu
cd "$(dirname "$0")/.."
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
"${PYTHON:-python3.11}" -m venv "$folder"
sed -nE 's/.*"([a-z0-9-]+)(\[[a-z]+\])?>=([0-9.]+)".*/\1==\3/p' pyproject.toml >"$folder/lowest.txt"
"$folder/bin/pip" install --quiet --constraint "$folder/lowest.txt" --editable ".[dev]"
PATH="$folder/bin:$PATH" OPENBLAS_NUM_THREADS=1 pytest --numprocesses 2 --dist worksteal "$@"
