"""Rows that one release has stored must mean the same to every later one."""

import pytest

from cs_webhooks.models import Delivery
from cs_webhooks.processing.runners import tasks
from tests.support.running import ago, fresh, outcomes, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db

BODY = (
    b'{"module":"entry","event":"publish","api_key":"k","triggered_at":"2026-01-01T00:00:00.000Z",'
    b'"data":{"entry":{"uid":"\\u00e9"},"branch":{"uid":"main"}}}'
)


def test_the_hashes_do_not_change():
    row = send(BODY)
    assert (row.resource, row.fingerprint, row.digest) == (
        "4a24a1404a180abe5028b62b7fe837fc",
        "cc70ff56542badf694eeddb18ca5e91c",
        "efe2dc83bcc627cda67875ca53d20389",
    )


def test_stored_progress_and_requests_are_still_understood(connect):
    row = send(BODY)
    done, crashed, failed = (connect(dispatch_uid=name) for name in ("done", "crashed", "failed"))
    result = {"receiver": "done", "signal": "entry_published", "outcome": "succeeded"}
    progress = {
        "receivers": {
            "entry_published:done": {"state": "succeeded", "tries": 1},
            "entry_published:crashed": {"state": "running", "tries": 1},
            "entry_published:failed": {"state": "failed", "tries": 5, "outcome": "failed"},
        },
        "attempt": {
            "trigger": "received",
            "started": 1767225600.0,
            "results": [{**result, "duration": 0.1, "traceback": ""}],
        },
    }
    due = {"next_attempt_at": ago(hours=1)}
    Delivery.objects.update(
        status="processing", held_resource=row.resource, progress=progress, **due
    )
    work()
    request = {"trigger": "retry", "user_id": None, "username": "ada"}
    Delivery.objects.update(status="pending", request=request, **due)
    work()
    assert outcomes(row) == [["succeeded", "crashed"], ["succeeded"], ["succeeded"]]
    assert [len(spy.calls) for spy in (done, crashed, failed)] == [0, 1, 1]
    assert (fresh(row).status, row.attempts.last().username) == ("succeeded", "ada")


def test_queued_tasks_still_find_their_function():
    assert tasks.process.module_path == "cs_webhooks.processing.runners.tasks.process"
