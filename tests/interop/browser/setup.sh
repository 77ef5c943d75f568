#!/usr/bin/env bash
set -euo pipefail
command -v chromium >/dev/null || "$(dirname "$0")/../install.sh" chromium
