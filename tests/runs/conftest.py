import pytest

from fl_opzo.methods import training


@pytest.fixture(params=["kept", "dropped"])
def working_state(request, monkeypatch):
    """As this version reads a stored run, and as a later one will, whose solvers can't use its working state."""
    if request.param == "dropped":
        monkeypatch.setattr(training, "WORKING_VERSION", training.WORKING_VERSION + 1)
    return request.param
