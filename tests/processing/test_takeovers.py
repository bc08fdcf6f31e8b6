"""What a takeover does to a job's other calls. `KeyboardInterrupt` stands for a killed process."""

import pytest

from cs_webhooks.exceptions import Postpone, RetryAfter
from cs_webhooks.testing import advance
from tests.support.running import statuses
from tests.support.sending import send

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize(
    ("options", "calls_before_the_kill"),
    [({"delay": 3600}, 0), ({"errors": [RetryAfter(3600)]}, 1), ({"errors": [Postpone(3600)]}, 1)],
    ids=["delay", "RetryAfter", "Postpone"],
)
def test_a_takeover_does_not_end_the_wait_of_another_call(connect, options, calls_before_the_kill):
    waiting = connect(**options)
    connect(errors=[KeyboardInterrupt()], retry_delays=[])
    with pytest.raises(KeyboardInterrupt):
        send()
    advance(3500)
    assert len(waiting.calls) == calls_before_the_kill
    advance(101)
    assert (len(waiting.calls), statuses()) == (calls_before_the_kill + 1, ["failed"])
