#!/usr/bin/env bash
# Installs libmodbus, mbpoll and a C compiler. The tests compile the server themselves.
set -euo pipefail

if command -v cc >/dev/null && command -v mbpoll >/dev/null && [ -f /usr/include/modbus/modbus.h ]; then
    exit 0
fi
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
[ "$(id -u)" = 0 ] || apt=(sudo "${apt[@]}")
"${apt[@]}" update
"${apt[@]}" install -y --no-install-recommends gcc libc6-dev libmodbus-dev mbpoll
