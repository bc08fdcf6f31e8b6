import pytest


@pytest.fixture(autouse=True)
def _this_process_only_stores(configure):
    configure(RUNNER="worker")


@pytest.fixture
def gate(tmp_path):
    """A receiver that is given `gate=str(gate)` waits for `gate.touch()`."""
    return tmp_path / "gate"
