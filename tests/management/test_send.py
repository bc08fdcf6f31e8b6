import json
from io import BytesIO, StringIO

import pytest
from django.core.management import CommandError

from cs_webhooks.models import Delivery
from cs_webhooks.testing import build_payload
from tests.security.test_methods import CERTIFICATE
from tests.settings import NOWHERE
from tests.support.ports import free_port
from tests.support.running import command, statuses
from tests.support.sending import URL, body_of, post, send

pytestmark = pytest.mark.django_db

TITLE = "Crème brûlée €5"
PAYLOAD = build_payload("entry_published", title=TITLE, concise=True)
TEXT = json.dumps(PAYLOAD, ensure_ascii=False, indent=2)


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        path = tmp_path / "saved.json"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


def test_a_sample_runs_each_time_and_its_outcomes_are_printed(configure, connect):
    configure(RUNNER="worker")
    spy = connect(errors=[None, ValueError("bad\x1b[2J")], dispatch_uid="purge")
    assert "purge: succeeded" in command("send", "entry_published", "--locale=fr")
    assert "purge: failed (ValueError: bad [2J)" in command(
        "send", "entry_published", "--locale=fr"
    )
    assert spy.seen("locale") == ["fr", "fr"]


def test_a_certificate_endpoint_takes_it_in_process_and_marks_the_row(configure, client, member):
    configure(hmac=False, **CERTIFICATE)
    assert "HTTP 200" in command("send", "entry_published")
    client.force_login(member())
    assert b"Sent locally" in client.get("/admin/cs_webhooks/delivery/").content


def test_nothing_on_the_wire_passes_for_local():
    forged = {"cs_webhooks_local": "1", "HTTP_CS_WEBHOOKS_LOCAL": "1"}
    assert post(body_of(), {}, f"{URL}?cs_webhooks_local=1", **forged).status_code == 401


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r") + "\x1a",
        *(TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        json.dumps([PAYLOAD]),
        json.dumps(
            {"url": "https://example.com", "method": "POST", "headers": {}, "body": PAYLOAD}
        ),
        json.dumps({"url": "", "method": "POST", "headers": {"Cookie": "x"}, "body": TEXT}),
        f"```json\n{TEXT}\n```\n",
        f"// From the log\n{TEXT}\n  # The end",
    ],
    ids=range(13),
)
def test_every_way_of_saving_gives_the_same_event(connect, saved, content):
    spy, path = connect(), saved(content)
    command("send", path, path)
    command("send", "-", stdin=BytesIO(path.read_bytes()))
    assert [payload["data"] for payload in spy.seen("payload")] == [PAYLOAD["data"]] * 3


def test_a_code_page_is_announced_or_chosen(connect, saved):
    spy, warning = connect(), StringIO()
    command("send", saved(TEXT.encode("cp1252")), stderr=warning)
    assert "read as Windows-1252" in warning.getvalue()
    command("send", saved(TEXT.replace(TITLE, "Борщ").encode("cp1251")), "--encoding=cp1251")
    assert spy.seen("title") == [TITLE, "Борщ"]


def test_an_export_reproduces_its_deliveries_but_not_the_rejected(configure, connect, saved):
    configure(ENDPOINTS={"shop": {**NOWHERE, "ALLOW_UNAUTHENTICATED": True}})
    send(uid="a"), send(body_of(uid="b").decode().encode("utf-16"), url=f"{URL}shop/")
    post(body_of(uid="forged"), {})
    spy = connect()
    command("send", saved(command("export")))
    assert [(c["event"].uid, c["delivery"].endpoint) for c in spy.calls] == [
        *(("a", "default"), ("b", "shop"))
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{\r\n  "module": oops\r\n}', "saved.json:2:13: not JSON: Expecting value"),
        (
            json.dumps(PAYLOAD) + '\n{"module": "a"}',
            'saved.json:2:1: The body has no string "event"',
        ),
        ('{"a": "é",\n "b": "'.encode() + b'\xff"}', "saved.json:2:8: not valid utf-8"),
        ("", "saved.json:1:1: there is no request"),
        ("[" * 100_000, "saved.json:1:1: it is nested too deeply"),
        ('```\n{"a": [1,\n]}', "saved.json:2:9: not JSON: Illegal trailing comma"),
        ('"id","received_at"\n"1","2026"\n', "saved.json:1:1: a CSV export has no bodies"),
    ],
    ids=range(7),
)
def test_a_broken_file_is_located_and_nothing_is_sent(saved, content, words):
    with pytest.raises(CommandError, match=words):
        command("send", "entry_created", saved(content))
    assert statuses() == []


def test_a_misspelt_type_gets_a_suggestion():
    with pytest.raises(CommandError, match="Did you mean 'entry_published'"):
        command("send", "entry_publish")


def test_a_refusal_fails_the_command(configure):
    configure(MAX_BODY_BYTES=10)
    with pytest.raises(CommandError, match="Refused: 1 of 1"):
        command("send", "entry_published")


@pytest.mark.processes
@pytest.mark.django_db(transaction=True)
def test_over_http_it_uses_the_endpoints_credentials(configure, processes):
    shop = {"HMAC_SECRETS": ["h"], "BASIC_AUTH": ["u:p"], "SECRET_HEADERS": {"X-Key": "ké"}}
    shop.update(NOWHERE, STACK_API_KEYS=["blt_shop"])
    processes.webhooks["ENDPOINTS"] = {"shop": shop}
    site = f"http://127.0.0.1:{processes.server().port}"
    configure(ENDPOINTS={"shop": shop})
    for arguments in ([f"--url={site}{URL}shop/"], [f"--url={site}", "--endpoint=shop"]):
        assert "tests.app.receivers.act: succeeded" in command(
            "send", "entry_published", *arguments
        )
    assert list(Delivery.objects.values_list("endpoint", "origin")) == [("shop", "http")] * 2
    configure(HMAC_SECRETS=["wrong"])
    with pytest.raises(CommandError, match="Refused"):
        command("send", "entry_published", f"--url={site}")
    with pytest.raises(CommandError, match="No answer"):
        command("send", "entry_published", f"--url=http://127.0.0.1:{free_port()}")
