#!/usr/bin/env bash
# Installs libmodbus, mbpoll and a C compiler. The tests compile the server themselves.
set -euo pipefail
if ! { command -v cc && command -v mbpoll && [ -f /usr/include/modbus/modbus.h ]; } >/dev/null; then
    "$(dirname "$0")/../install.sh" gcc libc6-dev libmodbus-dev mbpoll
fi
