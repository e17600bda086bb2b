import pytest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The cache is on, in a folder that does not exist yet."""
    monkeypatch.setenv("JAXSQP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
