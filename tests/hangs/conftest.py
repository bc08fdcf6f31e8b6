import threading

import pytest

from cs_webhooks.processing.host.lost_threads import lost_threads
from tests.support.running import wait_for


class Hang:
    """A receiver that hangs on each uid that begins with "stuck", until it is released."""

    def __init__(self):
        self.released = threading.Event()
        self.started, self.ended = [], []

    def __call__(self, event, **kwargs):
        self.started.append(event.uid)
        if event.uid.startswith("stuck"):
            self.wait_for_the_service()
        self.ended.append(event.uid)

    def wait_for_the_service(self):
        assert self.released.wait(30)

    def release(self):
        """Return once every abandoned call has ended, and its end has been reported."""
        self.released.set()
        wait_for(lambda: not lost_threads)


@pytest.fixture
def hang(transactional_db):
    hang = Hang()
    yield hang
    hang.release()
