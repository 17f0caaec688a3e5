import pytest

from .staged import Staged


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A finished experiment whose second trial failed. Tests must not change it."""
    return Staged(tmp_path_factory.mktemp("finished"), failures={1: "register"}).write().finish()
