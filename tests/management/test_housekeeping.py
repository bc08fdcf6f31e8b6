import pytest

from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command

pytestmark = pytest.mark.django_db


def test_status_shows_the_last_prune_and_the_next(configure):
    command("prune", "--dry-run")
    assert "Housekeeping: nothing is scheduled" in command("status")
    DeliveryFactory(received_at=ago(days=100))
    command("prune")
    text = command("status")
    for words in ("prune: not scheduled", "by command, succeeded", "1 deleted"):
        assert words in text
    configure(SCHEDULE={"prune": 86400})
    text = command("status")
    assert ("prune: every 86400 s" in text, "next run: " in text) == (True, True)
