"""A graceful restart costs no attempt, and leaves nothing locked."""

import os
import signal
import time

import pytest

from cs_webhooks.models import Delivery
from tests.support.running import outcomes, statuses, wait_for

from .servers import all_succeed, history, publish, serve, server_param, visit

pytestmark = pytest.mark.processes

GRACEFUL_UWSGI = ["--hook-master-start", "unix_signal:15 gracefully_kill_them_all"]
STOPS = [
    server_param("gunicorn", [], signal.SIGTERM, id="gunicorn-stop"),
    server_param("gunicorn-gthread", [], signal.SIGHUP, id="gunicorn-reload"),
    server_param("uvicorn", [], signal.SIGTERM, id="uvicorn-stop"),
    server_param("uwsgi", GRACEFUL_UWSGI, signal.SIGTERM, id="uwsgi-stop"),
    # With threads, uWSGI skips Python's exit hooks if its main thread has a keep-alive connection.
    server_param("uwsgi-no-keep-alive", [], signal.SIGHUP, id="uwsgi-reload"),
]


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.mark.parametrize(("kind", "arguments", "stop"), STOPS)
def test_what_has_begun_is_finished_and_the_rest_is_handed_back(
    processes, gate, tmp_path, kind, arguments, stop
):
    processes.webhooks.update(THREADS=2, RETRY_DELAYS=[0.2])
    server = serve(processes, kind, *arguments)
    pid = visit(server)["pid"]
    # No request starts the second try of this one.
    publish(server, "retry", fail_once=True, retry_gate=str(gate))
    wait_for(lambda: history(processes, "retry") == "start1 error1 start1")
    publish(server, "running", gate=str(gate))
    wait_for(lambda: history(processes, "running"))
    later = tmp_path / "later"
    for uid in "abc":
        publish(server, uid, gate=str(later))

    server.send_signal(stop)
    time.sleep(3)
    gate.touch()
    wait_for(lambda: server.poll() is not None or not is_alive(pid), 25)
    assert statuses() == ["succeeded"] * 2 + ["pending"] * 3

    later.touch()
    visit(server if stop == signal.SIGHUP else serve(processes))
    all_succeed()
    assert [history(processes, uid) for uid in "abc"] == ["start1 end1"] * 3
    assert [row.attempt_count for row in Delivery.objects.order_by("pk")] == [2, 1, 1, 1, 1]


@pytest.mark.heavy
def test_a_hung_receiver_does_not_keep_a_server_from_stopping(processes, gate):
    server = serve(processes, "uvicorn")
    publish(server, "hung", gate=str(gate))
    wait_for(lambda: history(processes, "hung"))
    server.terminate()
    server.wait(25)
    assert history(processes, "hung") == "start1"


def test_workers_that_are_recycled_lose_no_attempt(processes):
    server = serve(processes, "gunicorn", "--preload", "--max-requests=3")
    # The last request is its worker's last, and the next worker gets none.
    for number in range(9):
        publish(server, f"e{number}", sleep=0.3)
    all_succeed()
    assert len({note["pid"] for note in processes.trace()}) == 3
    assert [outcomes(row) for row in Delivery.objects.all()] == [[["succeeded"] * 2]] * 9
