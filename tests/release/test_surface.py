import json
from pathlib import Path

from gateway.cli.main import app
from gateway.site.cases import Case
from gateway.site.schema import Site
from tests.release.surface import surface
from tests.support.web import Web


async def test_every_command_flag_route_metric_and_key_of_the_release_is_still_there(rigs):
    released = json.loads(Path(__file__).with_name("surface.json").read_text())
    today = await surface(app, Web(rigs()).by_token("viewer"), Site, Case)
    assert all(len(names) > 10 for names in released.values())
    assert {kind: missing for kind in released if (missing := set(released[kind]) - set(today[kind]))} == {}


async def test_the_openapi_document_describes_the_documents(rigs):
    schemas = (await Web(rigs()).by_token("viewer").get("/openapi.json")).json()["components"]["schemas"]
    for name, key in (("Plan", "writes"), ("Trial", "cost"), ("Session", "trials"), ("Proposal", "changes")):
        assert key in schemas[name]["properties"]
