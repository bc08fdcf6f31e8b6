import pytest

from cs_webhooks.receivers.registry import SIGNALS


@pytest.fixture(autouse=True)
def _nothing_collected():
    def forget():
        for signal in SIGNALS.values():
            signal.connected()
            signal.collected.clear()

    forget()
    yield
    forget()
