"""Where no thread of ours may run: by choice, on some hosts, in tests and in commands."""

import threading
import time
from types import SimpleNamespace

import pytest
from django.test import LiveServerTestCase, override_settings

from cs_webhooks.models import Delivery
from cs_webhooks.signals import entry_published
from tests.settings import CS_WEBHOOKS
from tests.support.running import ago, statuses, wait_for
from tests.support.sending import body_of, send

from .servers import all_succeed, history, publish, serve, server_param, visit

COMMANDS = """
import threading
from django.core.management import call_command
from tests.app.receivers import note
for line in ["check", "migrate", "cs_webhooks_export", "cs_webhooks_prune", "cs_webhooks_status"]:
    call_command(*line.split())
note("threads", names=[thread.name for thread in threading.enumerate()])
"""


@pytest.mark.processes
@pytest.mark.parametrize(
    ("kind", "webhooks", "env"),
    [
        server_param("gunicorn", {"THREADS": 0}, {}, id="THREADS=0"),
        server_param("uwsgi", {}, {"TEST_UWSGI_WITHOUT_THREADS": "1"}, id="uwsgi"),
    ],
)
def test_receivers_run_after_the_response_and_the_next_webhook_retries(
    processes, gate, kind, webhooks, env
):
    processes.webhooks.update(webhooks, RETRY_DELAYS=[0.2])
    server = serve(processes, kind, env=env)
    assert len(visit(server)["threads"]) == 1
    publish(server, "a", gate=str(gate), fail_once=True)
    gate.touch()
    wait_for(lambda: statuses() == ["retrying"])
    visit(server)
    time.sleep(1)
    assert history(processes, "a") == "start1 error1"
    publish(server, "b")
    all_succeed()


@pytest.mark.processes
@pytest.mark.parametrize(
    ("webhooks", "env"),
    [({}, {"AWS_LAMBDA_FUNCTION_NAME": "site"}), ({"RUNNER": "before_response"}, {})],
    ids=["lambda", "before_response"],
)
def test_a_process_that_is_frozen_once_it_has_answered_has_done_its_work(processes, webhooks, env):
    processes.webhooks.update(webhooks, RETRY_DELAYS=[0.5])
    processes.settings["MIDDLEWARE"] = ["tests.deployments.site.middleware.rebuild_the_response"]
    send(uid="left")
    bodies = [
        body_of(uid="a", fields={"fail_once": True}).decode(),
        body_of(uid="b", fields={"sleep": 0.6}).decode(),
    ]
    processes.run("tests.deployments.site.aws_lambda", *bodies, env=env)
    assert [
        f"{note['what']} {note.get('uid') or note['status']}" for note in processes.trace()
    ] == [
        *("start a", "error a", "start left", "end left", "answer 200"),
        *("start b", "end b", "start a", "end a", "answer 200"),
    ]
    assert statuses() == ["succeeded"] * 3


@pytest.mark.processes
def test_before_response_has_committed_the_row_when_a_receiver_kills_the_process(processes):
    processes.webhooks.update(RUNNER="before_response")
    processes.database["ATOMIC_REQUESTS"] = True
    body = body_of(fields={"kill": True}).decode()
    assert processes.start("tests.deployments.site.aws_lambda", body).wait(60) < 0
    assert (statuses(), processes.trace("answer")) == (["processing"], [])


@pytest.mark.processes
def test_commands_start_no_thread_and_run_nothing_unasked(processes):
    send(uid="left")
    Delivery.objects.update(next_attempt_at=ago(seconds=-3600))
    processes.run("django", "shell", "-c", COMMANDS)
    assert [note.get("names") for note in processes.trace()] == [["MainThread"]]


@pytest.mark.processes
def test_a_live_server_leaves_no_thread_under_djangos_own_test_runner(processes):
    processes.database["TEST"] = {"NAME": f"{processes.database['NAME']}_live"}
    del processes.settings["TRACE_FILE"]
    processes.run("django", "test", "--no-input", f"{__name__}.LiveServerTests")
    assert "Ran 1 test" in processes.output()


class LiveServerTests(LiveServerTestCase):
    host = "127.0.0.1"

    def test_receivers_run_in_the_requests_thread_and_none_is_left(self):
        before, seen = set(threading.enumerate()), []

        def receiver(**kwargs):
            seen.append(threading.current_thread().name)

        entry_published.connect(receiver)
        self.addCleanup(entry_published.disconnect, receiver)
        with override_settings(CS_WEBHOOKS=CS_WEBHOOKS):
            publish(SimpleNamespace(port=self.server_thread.port), "a")
            wait_for(lambda: seen and set(threading.enumerate()) <= before, 20)
        assert "process_request_thread" in seen[0]
        assert statuses() == ["succeeded"]
