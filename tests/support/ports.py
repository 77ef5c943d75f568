"""Loopback ports that stay free until a test's server binds them.

Ports that the system hands out will not do: another process's next connection may be given the same one.
So each process claims a block below that range, by holding the block's first port.
"""

import functools
import itertools
import os
import socket

BLOCK = 1000
BLOCK_STARTS = range(12000, 32000, BLOCK)


def _bound(port):
    probe = socket.socket()
    try:
        probe.bind(("127.0.0.1", port))
    except OSError:
        probe.close()
        return None
    return probe


@functools.cache
def _block_of(_process):
    """The socket that holds the claim, and the block's other ports in turn."""
    for start in BLOCK_STARTS:
        if claim := _bound(start):
            return claim, itertools.cycle(range(start + 1, start + BLOCK))
    raise RuntimeError("every block of test ports is claimed")


def free_port():
    _, ports = _block_of(os.getpid())
    for port in itertools.islice(ports, BLOCK):
        if probe := _bound(port):
            probe.close()
            return port
    raise RuntimeError("every port of this process's block is in use")
