#!/bin/sh
# Build the manual into site/. It needs the docs extra.
set -eu
cd "$(dirname "$0")/.."
PYTHONPATH="scripts${PYTHONPATH:+:$PYTHONPATH}" exec zensical build --clean --strict
