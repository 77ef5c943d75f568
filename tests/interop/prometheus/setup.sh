#!/usr/bin/env bash
# Installs Prometheus with promtool, and Grafana's dashboard schema with the TypeScript compiler.
set -euo pipefail
cd "$(dirname "$0")"

if ! command -v prometheus >/dev/null || ! command -v promtool >/dev/null; then
    # Debian would start the service on every interface, unless a policy says no.
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    policy=/usr/sbin/policy-rc.d
    if [ ! -e $policy ]; then
        trap '"${as_root[@]}" rm -f $policy' EXIT
        printf '#!/bin/sh\nexit 101\n' | "${as_root[@]}" tee $policy >/dev/null
        "${as_root[@]}" chmod +x $policy
    fi
    ../install.sh prometheus
    "${as_root[@]}" update-rc.d prometheus disable
fi
command -v npm >/dev/null || ../install.sh nodejs npm
if ! cmp -s package-lock.json node_modules/.installed-lock; then
    npm ci --ignore-scripts --no-audit --no-fund
    cp package-lock.json node_modules/.installed-lock
fi
