"""When receivers do not run, the send command names the cause and the remedy."""

import json
import re
import shlex
from io import BytesIO, StringIO

import pytest
from django.core.management import CommandError

from cs_webhooks.models import Delivery
from cs_webhooks.testing import build_payload
from tests.support.running import command, statuses
from tests.support.sending import URL

pytestmark = pytest.mark.django_db


def test_with_no_receiver_it_says_where_to_import_them():
    assert "ready()" in command("send", "entry_published")


@pytest.mark.parametrize(
    ("signal", "options", "words"),
    [
        ("entry_updated", {}, "connected to entry_updated"),
        (
            "entry_published",
            {"locale": "en-US"},
            "locale wants 'en-US', but this event has 'en-us'",
        ),
        ("entry_published", {"content_type": "blogpost"}, "Did you mean 'blog_post'?"),
    ],
)
def test_the_receiver_that_was_left_out_is_named(connect, signal, options, words):
    connect(signal, dispatch_uid="purge", **options)
    [line] = [line for line in command("send", "entry_published").splitlines() if "purge:" in line]
    assert words in line


def test_beside_one_that_ran_only_those_of_the_same_signal_are_named(connect):
    connect("entry_published entry_deleted", dispatch_uid="ran")
    connect(dispatch_uid="filtered", locale="fr"), connect("asset_deleted", dispatch_uid="other")
    output = command("send", "entry_published")
    assert [f"{name}: not called" in output for name in ("ran", "filtered", "other")] == [
        *(False, True, False)
    ]


def test_an_unknown_event_shows_the_values_that_made_it_so(connect):
    connect("event_received")
    body = json.dumps({**build_payload("entry_published"), "module": "Entry "}).encode()
    assert "module 'Entry ', the event 'publish'" in command("send", "-", stdin=BytesIO(body))


@pytest.mark.parametrize("url", ["localhost:8000", "http://", "http://[::1"])
def test_what_is_no_url_is_refused(url):
    with pytest.raises(CommandError, match="--url must start with"):
        command("send", "entry_published", f"--url={url}")


@pytest.mark.processes
@pytest.mark.django_db(transaction=True)
def test_an_answer_from_another_page_is_explained_and_not_printed(processes, connect):
    processes.settings["ALLOWED_HOSTS"] = ["127.0.0.1"]
    port = processes.server().port
    for url, words in (
        (f"127.0.0.1:{port}/webhook/", f"Try --url http://127.0.0.1:{port}{URL}"),
        (f"127.0.0.1:{port}/admin/", f"Try --url http://127.0.0.1:{port}{URL}"),
        (f"localhost:{port}{URL}", "ALLOWED_HOSTS"),
    ):
        out = StringIO()
        with pytest.raises(CommandError, match="Refused"):
            command("send", "entry_published", f"--url=http://{url}", stdout=out)
        assert (words in out.getvalue(), "<" in out.getvalue()) == (True, False)
    connect("term_created", dispatch_uid="new", uid="travel")
    output = command("send", "term_created", f"--url=http://127.0.0.1:{port}")
    assert "The process that ran it lacks new" in output


@pytest.mark.parametrize("verb", ["retry", "discard"])
def test_the_delivery_in_the_way_is_named_with_the_commands_that_clear_it(connect, verb):
    connect(errors=[NameError("tpyo")], dispatch_uid="purge")
    command("send", "entry_published"), command("send", "entry_published")
    output, first = command("send", "entry_published"), Delivery.objects.earliest("pk")
    assert f"waits for #{first.pk} entry_published" in output
    assert "purge: NameError: tpyo" in output
    [advised] = re.findall(rf"manage.py cs_webhooks_({verb} .*)", output)
    command(*advised.split(), *["--no-input"] * (verb == "discard"))
    assert statuses()[1:] == ["succeeded"] * 2


def test_a_pause_is_named_also_behind_another_delivery(connect):
    connect(dispatch_uid="it's purge")
    command("pause", "purge")
    for _ in range(2):
        output = command("send", "entry_published")
        [advised] = re.findall("manage.py cs_webhooks_(.*)", output)
    command(*shlex.split(advised))
    assert statuses() == ["succeeded"] * 2


@pytest.mark.parametrize(
    ("signal", "options", "words"),
    [
        ("entry_published", {"delay": 60}, r"purge: delayed until 20\d\d-"),
        ("entry_published", {"errors": [ValueError()]}, r"purge: retrying at 20\d\d-"),
        ("burst_settled", {}, r"purge: gets it in a burst at 20\d\d-"),
    ],
)
def test_a_call_that_comes_later_has_its_time(connect, signal, options, words):
    connect(signal, dispatch_uid="purge", **options)
    assert re.search(words, command("send", "entry_published"))
