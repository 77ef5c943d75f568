"""A Modbus device on each framing, the serial one on a pseudo-terminal."""

import asyncio
import os
import struct
import tty
from contextlib import asynccontextmanager, closing, suppress

FRAMINGS = ("tcp", "rtu_over_tcp", "serial")


def _with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return frame + crc.to_bytes(2, "little")


def _tcp_frame(number, unit, body):
    return struct.pack(">HHHB", number, 0, len(body) + 1, unit) + body


async def _read_tcp(reader):
    number, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
    return number, unit, await reader.readexactly(length - 1)


async def _read_rtu(reader):
    frame = await reader.readexactly(8)
    if frame[1] == 16:
        frame += await reader.readexactly(frame[6] + 1)
    if frame[1] == 22:
        frame += await reader.readexactly(2)
    assert frame == _with_crc(frame[:-2])
    return None, frame[0], frame[1:-2]


@asynccontextmanager
async def modbus_device(framing, respond):
    """Yields the keys of a connection to it. `await respond(unit, request)` gives a unit and a reply, or b"".

    It answers in order, and like a serial converter it sends each reply to whoever is connected by then.
    """
    requests, senders, listeners = asyncio.Queue(), [], []

    async def listen(reader, send):
        senders.append(send)
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                requests.put_nowait(await (_read_tcp if framing == "tcp" else _read_rtu)(reader))

    async def answer():
        while True:
            number, *request = await requests.get()
            unit, reply = await respond(*request)
            if reply:
                senders[-1](_tcp_frame(number, unit, reply) if framing == "tcp" else _with_crc(bytes([unit]) + reply))

    def attach(reader, send):
        listeners.append(asyncio.create_task(listen(reader, send)))

    answering = asyncio.create_task(answer())
    try:
        async with (_terminal if framing == "serial" else _socket)(attach) as keys:
            yield {"protocol": "modbus", "notation": "wire", "framing": framing} | keys
    finally:
        for task in (answering, *listeners):
            task.cancel()


@asynccontextmanager
async def _socket(attach):
    writers = []

    def accept(reader, writer):
        writers.append(writer)
        attach(reader, writer.write)

    with closing(await asyncio.start_server(accept, "127.0.0.1", 0)) as server:
        yield {"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1]}
    for writer in writers:
        writer.close()


@asynccontextmanager
async def _terminal(attach):
    (ours, theirs), reader, loop = os.openpty(), asyncio.StreamReader(), asyncio.get_running_loop()
    tty.setraw(theirs)
    loop.add_reader(ours, lambda: reader.feed_data(os.read(ours, 1024)))
    attach(reader, lambda frame: os.write(ours, frame))
    try:
        # A pseudo-terminal has no parity bit.
        yield {"device": os.ttyname(theirs), "parity": "none", "baud_rate": 115200}
    finally:
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)


@asynccontextmanager
async def forwarding_to(host, port):
    """A `respond` that asks a Modbus TCP server."""
    reader, writer = await asyncio.open_connection(host, port)

    async def respond(unit, request):
        writer.write(_tcp_frame(1, unit, request))
        return (await _read_tcp(reader))[1:]

    with closing(writer):
        yield respond
