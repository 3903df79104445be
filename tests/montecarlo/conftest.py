import pytest

from tests.montecarlo import cases
from torchvolt.control.registry import CONTROLLERS


@pytest.fixture(scope="session")
def unbroken():
    return cases.inline(cases.small_study())


@pytest.fixture
def faulty(monkeypatch):
    for kind in (cases.Raising, cases.Dying, cases.Collapsing):
        monkeypatch.setitem(CONTROLLERS, kind.__name__.lower(), kind)
