import json
import re
from html import unescape

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cs_webhooks.admin.highlight import highlight
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Delivery
from tests.events.test_parsing import ANY_JSON
from tests.support.sending import body_of, post, send

from .pages import LOG, details, listed, text

pytestmark = pytest.mark.django_db


def link(page, label):
    return unescape(re.search(f'href="([^"]*)">{label}<', page.content.decode())[1])


def test_call_details_tell_the_whole_story(admin, connect):
    connect(errors=[DoNotRetry("the index is gone")], dispatch_uid="update_index")
    row = send(title="Soup", headers={"Authorization": "Basic abc"})
    row.retry(admin.user)
    page = text(details(admin, row))
    for words in (
        "POST http://testserver/webhooks/contentstack/",
        "Authorization [redacted]",
        '"title": "Soup"',
        f'Response details HTTP 200 {{ "id": {row.pk} }}',
        "1. Arrival",
        "Failed update_index",
        "DoNotRetry: the index is gone",
        "2. Manual retry · ada@example.com",
        "Succeeded update_index",
        " ms",
    ):
        assert words in page


def test_a_rejection_shows_its_answer_and_no_button(admin):
    post(b"not JSON", {})
    page = details(admin, Delivery.objects.get())
    assert 'HTTP 401 { "code": "missing_signature"' in text(page)
    assert b"formaction" not in page.content


def test_unhandled_says_which_kind(admin, connect):
    assert "Nothing is connected" in text(details(admin, send(uid="a")))
    connect(locale="fr")
    assert "their filters did not match" in text(details(admin, send(uid="b")))


def test_related_deliveries_are_linked(admin):
    first, copy = send(uid="a", release_uid="r1"), send(uid="a", release_uid="r1")
    sibling, release = send(uid="b", release_uid="r1"), send("release_deployed", uid="r1")
    page = details(admin, copy)
    assert link(page, "The original") == f"{LOG}{first.pk}/change/"
    assert listed(admin, link(page, "History of this resource").removeprefix(LOG)) == [copy, first]
    for each in (page, details(admin, release)):
        items = link(each, "Items of this release").removeprefix(LOG)
        assert listed(admin, items) == [sibling, copy, first]


def test_a_huge_body_is_cut_on_the_page_and_whole_in_the_download(admin):
    body = body_of(fields={"numbers": [1] * 3_000_000})
    row = send(body)
    assert len(body) > 9_000_000
    assert len(details(admin, row).content) < 1_200_000
    download = admin.get(f"{LOG}{row.pk}/body/")
    assert download.content == body
    assert download["Content-Disposition"].startswith("attachment")
    assert AuditRecord.objects.get().user == admin.user


def test_payload_text_is_escaped_everywhere(admin, connect):
    markup = '"><script>alert(1)</script>'
    connect("event_received", errors=[ValueError(markup)])
    places = dict.fromkeys(
        ("uid", "title", "content_type", "environment", "locale", "branch"), markup
    )
    row = send(headers={"X-Note": markup}, **places)
    unknown = send({"module": markup, "event": markup, markup: markup})
    for page in (admin.get(LOG), details(admin, row), details(admin, unknown)):
        assert b"&lt;script&gt;" in page.content
        assert b"<script>alert" not in page.content


def test_a_missing_delivery_is_404(admin):
    assert admin.get(f"{LOG}0/change/").status_code == 404


@given(ANY_JSON, st.sampled_from([None, 3]))
def test_highlighting_keeps_the_json(value, indent):
    shown = unescape(
        re.sub("</?span[^>]*>", "", highlight(json.dumps(value, indent=indent).encode()))
    )
    assert shown == json.dumps(value, indent=2)


@given(st.binary() | st.text('<>&"\\{}[],: a').map(str.encode))
def test_highlighting_any_bytes_adds_no_markup_but_its_own(body):
    assert "<" not in re.sub(r'<span class="cs-\w+">|</span>', "", highlight(body))
