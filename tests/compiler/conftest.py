import pytest

from jaxsqp.compiler import machine


@pytest.fixture(autouse=True, scope="module")
def usual_code_generator():
    """The other tests lower its level to save time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(machine, "LEVEL", machine.USUAL_LEVEL)
        yield


@pytest.fixture
def level_zero(monkeypatch):
    """For a test whose claim does not depend on how LLVM makes the code."""
    monkeypatch.setattr(machine, "LEVEL", 0)
