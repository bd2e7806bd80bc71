#!/bin/sh
# Run the tests with the lowest version of each dependency that pyproject.toml allows.
set -eu
cd "$(dirname "$0")/.."
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
"${PYTHON:-python3.11}" -m venv "$folder"
sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml >"$folder/lowest.txt"
"$folder/bin/pip" install --quiet --constraint "$folder/lowest.txt" --editable ".[dev]"
"$folder/bin/pytest" --numprocesses 2 "$@"
