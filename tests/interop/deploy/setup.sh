#!/usr/bin/env bash
set -euo pipefail
command -v systemd-analyze >/dev/null && command -v docker-compose >/dev/null ||
    bash "$(dirname "$0")/../install.sh" systemd docker-compose
