"""On SQLite a call's transactions wait for other writers, and the project's are left alone."""

import sqlite3
from contextlib import closing

import pytest
from django.core import checks
from django.db import connection, connections, transaction

from cs_webhooks.exceptions import DoNotRetry
from tests.support.sending import body_of, post, send

pytestmark = [
    pytest.mark.django_db(transaction=True),
    pytest.mark.skipif(connection.vendor != "sqlite", reason="These are SQLite's options."),
]


@pytest.fixture
def set_options(monkeypatch):
    def set_options(**options):
        connection.close()
        monkeypatch.setitem(connections.settings["default"], "OPTIONS", options)
        monkeypatch.setitem(connection.settings_dict, "OPTIONS", options)

    yield set_options
    connections.close_all()


@pytest.fixture
def add_alias(monkeypatch):
    """Add the alias "other" for a SQLite file, with no options."""

    def add_alias(name):
        config = {**connection.settings_dict, "NAME": name, "OPTIONS": {}}
        # Django's test cases let only a connection that is not in the settings yet connect.
        connections["other"] = type(connections["default"])(config, "other")
        connections["other"].connect()
        monkeypatch.setitem(connections.settings, "other", config)

    yield add_alias
    connections["other"].close()
    del connections["other"]


def begins_with_the_write_lock(alias="default"):
    name = connections[alias].settings_dict["NAME"]
    with transaction.atomic(alias), closing(sqlite3.connect(name, timeout=0)) as rival:
        try:
            rival.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError:
            return True
    return False


def read_behaviour():
    with connection.cursor() as cursor:
        [milliseconds] = cursor.execute("PRAGMA busy_timeout").fetchone()
    return begins_with_the_write_lock(), milliseconds


@pytest.mark.parametrize(
    ("options", "in_a_call", "afterwards"),
    [
        ({}, (True, 20_000), (False, 5000)),
        ({"timeout": 2}, (True, 2000), (False, 2000)),
        ({"init_command": "PRAGMA busy_timeout=60000"}, (True, 60_000), (False, 60_000)),
        ({"transaction_mode": "DEFERRED"}, (False, 20_000), (False, 5000)),
    ],
)
def test_defaults_are_replaced_only_during_a_call(
    connect, set_options, options, in_a_call, afterwards
):
    set_options(**options)
    seen = []

    def receive(*args, **kwargs):
        seen.append(read_behaviour())
        connection.close()
        seen.append(read_behaviour())
        return True

    connect("entry_published delivery_failed", receive, when=receive)
    connect("delivery_rejected", receive)
    connect(errors=[DoNotRetry()])
    send()
    post(body_of(), headers={})
    assert len(seen) >= 10
    assert set(seen) == {in_a_call}
    assert read_behaviour() == afterwards


def test_another_sqlite_database_is_treated_alike(connect, add_alias, tmp_path):
    add_alias(str(tmp_path / "other.sqlite3"))
    seen = []
    connect(function=lambda **kwargs: seen.append(begins_with_the_write_lock("other")))
    send()
    assert seen == [True]


@pytest.mark.parametrize("read_only", [False, True])
def test_a_second_alias_of_one_file_can_still_be_read(connect, set_options, add_alias, read_only):
    set_options()
    add_alias(connection.settings_dict["NAME"])
    connections["other"].connection.execute(f"PRAGMA query_only={read_only}")

    def read(**kwargs):
        with transaction.atomic("other"), connections["other"].cursor() as cursor:
            cursor.execute("SELECT count(*) FROM sqlite_master")

    connect(function=read, atomic=not read_only)
    assert send().status == "succeeded"


@pytest.mark.parametrize(
    ("options", "warns"),
    [
        ({}, True),
        ({"timeout": 20}, True),
        ({"transaction_mode": "immediate"}, False),
        ({"transaction_mode": "DEFERRED"}, False),
    ],
)
def test_a_check_names_the_options_that_protect_views(set_options, options, warns):
    set_options(**options)
    found = [each for each in checks.run_checks() if each.id == "cs_webhooks.W013"]
    assert len(found) == warns
    for message in found:
        assert message.level == checks.WARNING
        assert all(word in message.hint for word in ("transaction_mode", "timeout", "WAL"))
