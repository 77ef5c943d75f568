from types import SimpleNamespace

import pytest

from gateway.links.channel import Channel
from gateway.links.port import LinkError, LoginRefusedError


class DeadPort:
    connected = False

    def __init__(self, error):
        self.error, self.attempts = error, 0

    async def connect(self):
        self.attempts += 1
        raise self.error


@pytest.mark.parametrize(("error", "attempts"), [(LinkError("down"), 3), (LoginRefusedError("no"), 1)])
async def test_reconnection_backs_off_and_spares_the_account(monkeypatch, error, attempts):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("gateway.links.channel.time", clock)
    channel = Channel("plc", DeadPort(error))
    for _ in range(50):
        with pytest.raises(LinkError, match=str(error)):
            await channel.read(("pv",))
        clock.now += 0.01
    assert channel.port.attempts == attempts and channel.problem == str(error)
