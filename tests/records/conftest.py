import pytest


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "r.csv").write_text(text, encoding="utf-8")
        return tmp_path / "r.csv"

    return saved
