"""What alert rules and shared dashboards rely on."""

from prometheus_client.parser import text_string_to_metric_families

from tests.support.sites import small_site
from tests.support.web import Web


async def test_every_sample_names_its_site_and_counters_start_at_zero(rigs):
    name = 'North "A" \\ (1)'
    rig = rigs(small_site() | {"name": name})
    families = text_string_to_metric_families((await Web(rig).client().get("/metrics")).text)
    samples = [sample for family in families for sample in family.samples]
    assert {each.labels.get("site") for each in samples} == {name}
    values = {each.name: each.value for each in samples}
    assert [values[f"tunegate_{each}_total"] for each in ("guard_trips", "writes", "sessions_started")] == [0, 0, 0]
