import threading

import pytest

from tests.support.contentstack import TOKEN
from tests.support.sending import STACK


@pytest.fixture
def api_settings(contentstack):
    """What reconcile and backfill need, with both APIs on loopback."""
    return {
        "STACK_API_KEYS": [STACK],
        "MASTER_LOCALE": "en-us",
        "DELIVERY_TOKENS": {"production": "delivery-token"},
        "DELIVERY_API_URL": contentstack.url,
        "WEBHOOK_UID": "hook1",
        "MANAGEMENT_TOKEN": TOKEN,
        "MANAGEMENT_API_URL": contentstack.url,
    }


@pytest.fixture
def schedule(configure, api_settings):
    """Set SCHEDULE in this process."""
    return lambda **intervals: configure(**api_settings, SCHEDULE=intervals)


class SlowAnswer:
    """A step of the stand-in's script. It gives its answer only once it is released."""

    def __init__(self, answer):
        self.answer = answer
        self.asked = threading.Event()
        self.released = threading.Event()

    def __call__(self):
        self.asked.set()
        self.released.wait(120)
        return self.answer


@pytest.fixture
def slow():
    answers = []

    def slow(answer=None):
        answers.append(SlowAnswer(answer))
        return answers[-1]

    yield slow
    for answer in answers:
        answer.released.set()
