#!/bin/sh
# Install gaiacal into .venv and run its demo. Arguments go to `gaiacal demo`.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
. "$root/scripts/environment.sh"
use_environment .venv ""
exec gaiacal demo "$@"
