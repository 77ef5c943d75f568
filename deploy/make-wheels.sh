#!/usr/bin/env bash
# Fills a folder (dist/wheels by default) with tunegate and all that it needs, for this Python and this kind of machine.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
"${PYTHON:-python3}" -m pip wheel --quiet --disable-pip-version-check \
    --constraint "$root/deploy/constraints.txt" --wheel-dir "${1:-$root/dist/wheels}" "$root"
