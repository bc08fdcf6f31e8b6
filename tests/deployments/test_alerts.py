"""A receiver of an alert may hang, as on a mail server that does not answer."""

import pytest
from django.utils import timezone

from cs_webhooks.common.hashing import hash_name
from cs_webhooks.models import Gate, Notice
from tests.support.running import ago, fresh, wait_for
from tests.support.sending import send

from .servers import visit
from .sites import URLCONF, Service, list_alerts

pytestmark = pytest.mark.processes

INDEX = f"{URLCONF}.index"


@pytest.fixture(autouse=True)
def _alerts_hang(processes, gate):
    processes.settings.update(ROOT_URLCONF=URLCONF, ALERT_GATE=str(gate))
    processes.webhooks.update(THREADS=1, POLL_SECONDS=1)


def leave_notice_as_a_dead_process_would():
    now = timezone.now()
    Notice.objects.create(signal="receiver_down", receiver=INDEX, since=now, due_at=now)


def expect_polling_to_go_on(processes):
    wait_for(lambda: list_alerts(processes))
    delivery = send(uid="meanwhile")
    wait_for(lambda: fresh(delivery).status == "succeeded", 15)


@pytest.mark.parametrize("kind", ["worker", "web"])
def test_polling_goes_on_while_a_leftover_alert_hangs(processes, gate, kind):
    for _ in range(2):
        leave_notice_as_a_dead_process_would()
    if kind == "worker":
        processes.worker()
    else:
        visit(processes.server())
    expect_polling_to_go_on(processes)
    gate.touch()
    wait_for(lambda: not Notice.objects.exists())
    assert list_alerts(processes) == ["receiver_down"] * 2


def test_polling_goes_on_while_the_alert_of_a_gates_check_hangs(processes, gate, tmp_path):
    processes.worker()
    service = Service(tmp_path / "service", "up")
    delivery = send("entry_updated", fields={"service": str(service.path)})
    wait_for(lambda: fresh(delivery).status == "succeeded")
    # The check finds a success that came after the receiver went down, and ends the outage.
    down_since = ago(hours=1)
    Gate.objects.create(
        key=hash_name(INDEX), name=INDEX, down_since=down_since, check_at=down_since
    )
    expect_polling_to_go_on(processes)
    gate.touch()
    wait_for(lambda: not Notice.objects.exists())
    assert list_alerts(processes) == ["receiver_recovered"]


def test_a_worker_with_once_sends_a_leftover_alert_before_it_exits(processes, gate):
    leave_notice_as_a_dead_process_would()
    worker = processes.worker("--once", "--threads=2")
    wait_for(lambda: list_alerts(processes))
    gate.touch()
    assert worker.wait(90) == 0
    assert not Notice.objects.exists()
