import json
import os
import re
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from urllib.request import urlopen
from uuid import uuid4

import pytest
import redis

from tests.settings import NOWHERE
from tests.support.ports import free_port, is_listening
from tests.support.running import wait_for
from tests.support.sending import body_of, post_to, signed

pytestmark = [pytest.mark.processes, pytest.mark.example]

SETTINGS = """
from example_project.settings import *
CELERY_TASK_DEFAULT_QUEUE = {queue!r}
CELERY_WORKER_ENABLE_REMOTE_CONTROL = False

import time
from cs_webhooks.signals import entry_updated
entry_updated.connect(lambda **kwargs: time.sleep(2), weak=False)
"""
SLOW_STATUSES = "SELECT status FROM cs_webhooks_delivery WHERE event_type = 'entry_updated'"


class Example:
    """The example project, with a receiver of `entry_updated` that sleeps for 2 s."""

    def __init__(self, processes):
        self.processes, self.folder, self.queue = processes, processes.folder, uuid4().hex
        (self.folder / "slow_example.py").write_text(SETTINGS.format(queue=self.queue))
        self.env = {"DEMO_DIR": str(self.folder), "PYTHONPATH": str(self.folder)}
        self.env.update(DJANGO_SETTINGS_MODULE="slow_example", CELERY_BROKER_URL="")
        self.env["CONTENTSTACK_DELIVERY_API_URL"] = NOWHERE["DELIVERY_API_URL"]
        self.env["DATABASE_URL"] = f"sqlite:///{self.folder / 'db.sqlite3'}"

    def manage(self, *arguments):
        return self.processes.start("django", *arguments, env=self.env)

    def start_demo(self, port):
        """Return the demo's process, and all that the demo has printed once it is ready."""
        log = self.processes.log
        length_before = len(log.read_text()) if log.exists() else 0
        demo = self.manage("demo", f"--port={port}")
        wait_for(lambda: "Login:" in log.read_text()[length_before:])
        return demo, log.read_text()[length_before:]

    def serve(self, **options):
        assert self.manage("migrate").wait(60) == 0
        self.port = self.processes.server(env=self.env, **options).port

    def post(self, body):
        secret = re.search("HMAC_SECRET=(.*)", (self.folder / "env").read_text())[1]
        return post_to(self.port, body, signed(body, secret))[0]

    def query(self, sql):
        with closing(sqlite3.connect(self.folder / "db.sqlite3", timeout=20)) as database:
            return [row[0] for row in database.execute(sql)]

    def statuses(self):
        return self.query("SELECT status FROM cs_webhooks_delivery")

    def list_states(self, receiver):
        calls = f"cs_webhooks_call WHERE receiver LIKE '%.{receiver}'"
        return self.query(f"SELECT DISTINCT state FROM {calls}")


def read_page(port, path="/"):
    with urlopen(f"http://127.0.0.1:{port}{path}") as response:
        return response.read().decode()


@pytest.fixture
def example(processes):
    return Example(processes)


def test_its_own_tests_pass(example, processes):
    assert example.manage("test", "example_project").wait(60) == 0
    assert "Ran 5 tests" in processes.log.read_text()


def test_the_demo_is_quiet_and_ends_on_the_address_and_the_login(example):
    port = free_port()
    _, output = example.start_demo(port)
    lines = output.splitlines()
    assert len(lines) < 25
    assert "Traceback" not in output
    assert lines[-2] == f"Open:   http://127.0.0.1:{port}/admin/cs_webhooks/delivery/"
    assert lines[-1].startswith("Login:  admin / ")


def test_what_the_demo_suggests_works(example):
    port = free_port()
    _, output = example.start_demo(port)
    command = re.search(r"manage\.py (cs_webhooks_send .*)", output)[1]
    assert example.manage(*command.split()).wait(60) == 0
    assert "Hello" in read_page(port)

    assert example.list_states("update_search_index") == ["receiver_down"]
    Path(re.search(r"Delete (\S+)", output)[1]).unlink()
    wait_for(lambda: example.list_states("update_search_index") == ["succeeded"])
    # One batch has been purged, one has had the 429, and the rest wait for the rate.
    wait_for(lambda: "postponed" in example.list_states("purge_cdn"))
    assert {"succeeded", "throttled"} <= set(example.list_states("purge_cdn"))


def test_the_demo_serves_a_realistic_log_and_can_be_run_twice(example):
    port = free_port()
    for run in (1, 2):
        demo, _ = example.start_demo(port)
        assert {"succeeded", "retrying", "duplicate", "rejected"} <= set(example.statuses())
        assert "By Ada Baker" in read_page(port, "/fr-fr/recettes/tarte-au-citron")
        page = read_page(port, "/?locale=fr-fr")
        assert "Crème brûlée" in page
        assert "Rhubarb crumble" in page
        assert "Winter offer" not in page
        assert example.manage("demo", f"--port={port}").wait(60) == 1
        failed = "SELECT count(*) FROM cs_webhooks_call WHERE state = 'failed' GROUP BY error_place"
        assert example.query(failed) == [3 * run]
        # With no worker, the server itself has to settle the release's burst.
        bursts = "SELECT status FROM cs_webhooks_burst"
        wait_for(lambda run=run, bursts=bursts: example.query(bursts) == ["succeeded"] * run)
        os.killpg(demo.pid, signal.SIGINT)
        assert (demo.wait(30), is_listening(port)) == (0, False)


def test_slow_receivers_and_8_senders_do_not_lock_its_sqlite(example, processes):
    example.serve(workers=2, threads=8)
    example.manage("cs_webhooks_worker", "--interval=0.1")
    kinds = ["entry_updated", "entry_published", "entry_published"] * 16
    with ThreadPoolExecutor(8) as senders:
        bodies = [body_of(kind, uid=f"e{number}") for number, kind in enumerate(kinds)]
        assert set(senders.map(example.post, bodies)) == {200}
    # The purges go on for longer, at their low rate.
    wait_for(lambda: example.query(SLOW_STATUSES) == ["succeeded"] * 16)
    wait_for(lambda: example.query("SELECT count(*) FROM mirror_item") == [32])
    assert "locked" not in processes.log.read_text()
    assert example.query("SELECT id FROM cs_webhooks_call WHERE error_type <> ''") == []


@pytest.mark.needs(service="redis")
def test_one_variable_moves_it_to_celery(example, processes):
    example.env["CELERY_BROKER_URL"] = url = os.environ["TEST_REDIS_URL"]
    example.serve()
    assert example.post(body_of(title="By Celery")) == 200
    with redis.from_url(url) as broker:
        [message] = wait_for(lambda: broker.lrange(example.queue, 0, -1))
        assert json.loads(message)["headers"]["task"] == "cs_webhooks.process"
        assert example.statuses() == ["pending"]
        processes.start("celery", "-A", "example_project.celery", "worker", "-c1", env=example.env)
        wait_for(lambda: example.query("SELECT data ->> 'title' FROM mirror_item") == ["By Celery"])
        processes.stop_all()
        broker.delete(example.queue, f"_kombu.binding.{example.queue}")
