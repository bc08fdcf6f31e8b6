import json
import re
from html import unescape

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from hypothesis import given
from hypothesis import strategies as st

from cs_webhooks.admin.details.highlight import highlight
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.testing.factories import DeliveryFactory
from tests.events.test_parsing import ANY_JSON
from tests.support.sending import STACK, body_of, post, send

from .pages import LOG, details, link, listed, text

pytestmark = pytest.mark.django_db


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


@pytest.mark.slow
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


def test_every_receiver_is_listed_with_what_kept_it_out(admin, connect):
    connect(dispatch_uid="shop.pages", locale="en-US")
    connect("asset_published", dispatch_uid="shop.images")
    page = text(details(admin, send()))
    assert "Did not match shop.pages entry_published Its filter locale wants 'en-US'" in page
    assert "write 'en-us'" in page
    assert "shop.images asset_published It is connected to asset_published" in page


def test_unhandled_names_the_remedy(admin):
    assert "may never have been imported" in text(details(admin, send()))


def test_the_entrys_other_deliveries_are_shown(admin):
    row, other = DeliveryFactory(uid="a"), DeliveryFactory(uid="b")
    later = DeliveryFactory.create_batch(11, uid="a", event_type="entry_unpublished")
    page = details(admin, row)
    shown = re.findall(r"#(\d+) just now", text(page).partition("Latest deliveries")[2])
    assert shown == [str(each.pk) for each in (*later[:0:-1], row)]
    assert link(page, f"#{later[-1].pk}") == f"{LOG}{later[-1].pk}/change/"
    assert "Latest deliveries" not in text(details(admin, other))


@pytest.mark.parametrize(
    ("event", "region", "url"),
    [
        ("entry_published", "na", "app.{}/content-type/blog_post/en-us/entry/a%2F%3F/edit"),
        ("asset_published", "eu", "eu-app.{}/assets/a%2F%3F"),
        (
            "content_type_updated",
            "gcp-na",
            "gcp-na-app.{}/content-type/a%2F%3F/content-type-builder",
        ),
    ],
)
def test_the_subject_is_linked_in_contentstack(admin, configure, event, region, url):
    configure(REGION=region)
    page = details(admin, send(event, uid="a/?", branch="next"))
    expected = url.format(f"contentstack.com/#!/stack/{STACK}")
    assert link(page, "Open in Contentstack") == f"https://{expected}?branch=next"


def test_a_strangers_body_gets_no_link_into_contentstack(admin):
    post(body_of(), {})
    assert b"contentstack.com" not in details(admin, Delivery.objects.get()).content


@pytest.mark.slow
def test_call_details_make_a_fixed_number_of_queries(admin, connect):
    def queries(count):
        for number in range(count):
            connect(errors=[DoNotRetry()] * 99, dispatch_uid=f"{count}-{number}")
        rows = [send(concise=False, version=count + version) for version in range(count)]
        with CaptureQueriesContext(connection) as captured:
            assert "What changed" in text(details(admin, rows[-1]))
        return len(captured)

    assert queries(2) == queries(12) == 22
