"""The commands on a terminal with a small alphabet, and against a server that is not the daemon."""

import io
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from gateway.cli.client import Client
from gateway.cli.http import Connection
from gateway.cli.main import main
from gateway.errors import CommandFailedError


def test_a_letter_that_the_terminal_lacks_does_not_cost_the_result(tmp_path, monkeypatch):
    (record := tmp_path / "Δp.csv").write_text("time,SP,PV,OP\n0,1,1,2\n1,1,2,3\n")
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "latin-1"))
    monkeypatch.setattr(sys, "argv", ["tunegate", "health", str(record)])
    with pytest.raises(SystemExit, match="0"):
        main()
    assert b"\\u0394p.csv: unknown" in terminal.buffer.getvalue()


@pytest.mark.parametrize(("status", "body"), [(200, b"{}"), (302, b"{}"), (404, b"[]"), (500, b"{}"), (200, b"<p>")])
def test_another_server_at_the_address_is_named_as_such(status, body):
    class Other(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 %d \r\n\r\n%s" % (status, body))

    with HTTPServer(("127.0.0.1", 0), Other) as server:
        Thread(target=server.handle_request, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        with pytest.raises(CommandFailedError, match=f"daemon .*{url}"):
            Client(Connection(url, "token")).session(1)
