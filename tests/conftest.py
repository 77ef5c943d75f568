import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from gateway.app.log_setup import configure_logging
from tests.support.rig import Rig


@pytest.fixture(autouse=True)
def _quiet_logs():
    configure_logging("error")


@pytest.fixture
async def rigs(tmp_path):
    """Makes rigs, and shuts them down afterwards."""
    made = []

    def make(data=None, **options):
        made.append(Rig(data, tmp_path / f"state{len(made)}", **options))
        return made[-1]

    yield make
    for rig in made:
        await rig.close()
