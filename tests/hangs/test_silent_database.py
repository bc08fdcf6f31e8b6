"""A worker whose database stops answering, as behind a stuck proxy, reconnects or exits."""

import pytest

from cs_webhooks.models import Process
from tests.support.databases import needs_a_server
from tests.support.proxy import Relay
from tests.support.running import fresh, wait_for
from tests.support.sending import send

pytestmark = pytest.mark.processes


@pytest.fixture
def relay(processes, configure):
    needs_a_server()
    configure(RUNNER="worker")
    relay = Relay(processes.database["HOST"], int(processes.database["PORT"]))
    processes.database["PORT"] = relay.port
    processes.settings.update(ROOT_URLCONF="tests.hangs.site_urls", SILENCE_SECONDS=1)
    yield relay
    relay.cut()


def test_a_worker_reconnects_and_obeys_sigterm_meanwhile(processes, relay):
    # On a busy machine, a connection that works can take a second too.
    processes.settings["GIVE_UP_FACTOR"] = 20
    worker = processes.worker()
    wait_for(Process.objects.exists)
    relay.go_silent()
    delivery = send()
    wait_for(lambda: fresh(delivery).status == "succeeded", 20)
    assert "has not answered" in processes.output()
    relay.go_silent()
    worker.terminate()
    assert worker.wait(20) == 0


def test_a_worker_that_cannot_reconnect_exits_with_an_error(processes, relay):
    processes.settings["GIVE_UP_FACTOR"] = 3
    worker = processes.worker()
    wait_for(Process.objects.exists)
    relay.go_silent(for_good=True)
    assert worker.wait(20) == 1
    assert "so this worker exits" in processes.output()


@pytest.mark.parametrize("flags", [[], ["--once"]])
def test_a_worker_that_starts_behind_a_silent_proxy_exits_with_an_error(processes, relay, flags):
    relay.go_silent(for_good=True)
    assert processes.worker(*flags).wait(20) == 1
    assert "so this worker exits" in processes.output()
