import socket

import pytest

from gateway.app.sites import ports_for
from gateway.links.port import NotSentError
from tests.support.sites import small_site


@pytest.mark.parametrize("protocol", ["opcua", "modbus"])
async def test_a_closed_link_sends_nothing_more(rigs, protocol, monkeypatch):
    """With a linger time of 0 the kernel drops what it has not delivered, also when the process is killed."""
    opened, connect = [], socket.socket.connect

    def remember(self, address):
        opened.append(self)
        return connect(self, address)

    rig = rigs(small_site(protocol=protocol))
    (port,) = ports_for(rig.site).values()
    async with rig.plant.serve():
        monkeypatch.setattr(socket.socket, "connect", remember)
        await port.connect()
        linger = opened[-1].getsockopt(socket.SOL_SOCKET, socket.SO_LINGER, 8)
        await port.close()
        with pytest.raises(NotSentError):
            await port.write("rig.flow.sp", 51.0)
    assert list(memoryview(linger).cast("i")) == [1, 0]
    assert rig["flow.sp"] == 50
