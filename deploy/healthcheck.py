"""The image's health check: exits 0 if the daemon on this host answers, with TLS or without."""

import os
import ssl
import sys
from http.client import HTTPConnection, HTTPException, HTTPSConnection

port = int(os.environ.get("TUNEGATE_HEALTH_PORT", "8470"))
# The certificate names the gateway, not loopback. Nothing secret is sent, and only the status is read.
unverified = ssl.create_default_context()
unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE

problems = []
for connection in (
    HTTPConnection("127.0.0.1", port, timeout=5),
    HTTPSConnection("127.0.0.1", port, timeout=5, context=unverified),
):
    try:
        connection.request("GET", "/healthz")
        if (status := connection.getresponse().status) == 200:
            sys.exit(0)
        problems.append(f"status {status}")
    except (OSError, HTTPException) as error:
        problems.append(str(error))
sys.exit(f"no healthy daemon on port {port}: {'; with TLS: '.join(problems)}")
