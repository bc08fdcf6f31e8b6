"""Finding an entry by the address of its page."""

from urllib.parse import urlencode

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from cs_webhooks.models import Delivery
from cs_webhooks.testing import build_payload
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.sending import send

from .pages import LOG, listed, text

pytestmark = pytest.mark.django_db


def publish(uid, url, **options):
    return send(uid=uid, concise=False, fields={"url": url}, **options)


def search(client, term):
    return listed(client, f"?{urlencode({'q': term})}")


@pytest.mark.parametrize(
    "term",
    [
        "/blog/café",
        "blog/café",
        " /blog/café/ ",
        "/Blog/CAFÉ",
        "/blog/cafe\N{COMBINING ACUTE ACCENT}",
        "https://www.example.com/blog/caf%C3%A9",
        "HTTPS://example.com:8443/blog/caf%c3%a9/?utm_source=/other#/top",
        "www.example.com/blog/café#top",
        "example.co.uk/blog/café?page=2",
        "localhost:3000/blog/café",
        "https://example.com//blog//café",
        "https://example.com/fr/blog/café",
        "https://example.com/en-US/blog/café/",
        "https://example.com/ch/fr/blog/café",
    ],
)
def test_a_path_or_a_pasted_address_finds_the_entry(admin, configure, term):
    configure(LOCALES={"en-us": None, "fr-ch": "en-us"})
    publish("other", "/blog/café-crème"), publish("home", "/"), publish("blog", "/blog")
    row = publish("cafe", "/blog/café")
    assert search(admin, term) == [row]


@pytest.mark.parametrize("stored", ["about", "/About/", "https://example.com/about", "/fr/about"])
def test_the_url_field_may_be_spelt_in_other_ways(admin, stored):
    row = publish("a", stored, locale="fr-fr")
    assert search(admin, "https://example.com/about") == [row]


def test_an_entry_at_the_whole_path_wins_over_one_without_the_locale(admin):
    english, french = publish("en", "/about"), publish("fr", "/fr/about")
    assert (search(admin, "/fr/about"), search(admin, "/about")) == ([french], [english])


def test_a_site_without_a_path_is_its_home_page_and_a_dotted_word_is_not(admin):
    home, article = publish("home", "/"), publish("a", "/a", title="Why Node.js?")
    assert search(admin, "https://example.com") == [home]
    assert search(admin, "Node.js") == search(admin, "?") == [article]


def test_an_address_also_finds_the_entrys_deliveries_that_have_no_url(admin):
    old = publish("a", "/soup")
    Delivery.objects.update(content_path=None, version=None)
    moved = publish("a", "/soup", version=2)
    concise = send("entry_unpublished", uid="a")
    assert search(admin, "/soup") == [concise, moved, old]


def test_an_address_that_is_not_found_says_which_deliveries_have_none(admin):
    send(uid="concise")
    page = text(admin.get(f"{LOG}?q=/soup"))
    assert "Concise payloads carry no url, and deliveries stored before version 1.2.0" in page


@pytest.mark.parametrize("url", [None, 7, {"href": "/x"}, "", "/\0", "/\ud800", "/" + "x" * 5000])
def test_an_odd_url_field_is_stored_and_shown(admin, url):
    row = publish("a", url)
    assert admin.get(f"{LOG}{row.pk}/change/").status_code == 200


def test_a_path_longer_than_its_column_is_found(admin):
    path = "/" + "long/" * 100
    row = publish("a", path)
    assert search(admin, f"https://example.com{path}") == [row]


@pytest.mark.parametrize(
    "term", ["http://", "https://[", "/%", "/%00", "/%ff%fe", "/%F0%9F%8D%B2", "/" * 5000, "/%_"]
)
def test_an_odd_address_finds_nothing_and_is_no_error(admin, term):
    publish("a", "/soup")
    assert search(admin, term) == []


@pytest.mark.django_db(transaction=True)
@pytest.mark.slow
def test_a_search_by_address_reads_through_the_indexes(admin):
    rows = []
    for number in range(3000):
        payload = build_payload("entry_published", uid=f"e{number // 3}")
        rows.append(DeliveryFactory.build(payload=payload))
    Delivery.objects.bulk_create(rows, batch_size=200)
    table = Delivery._meta.db_table
    with connection.cursor() as cursor:
        cursor.execute(f"ANALYZE TABLE {table}" if connection.vendor == "mysql" else "ANALYZE")
    with CaptureQueriesContext(connection) as captured:
        assert len(search(admin, "https://example.com/en/e7/")) == 3
    statements = [query["sql"] for query in captured]
    by_path = [explain(sql) for sql in statements if "'/e7'" in sql]
    by_uid = [explain(sql) for sql in statements if "'e7'" in sql]
    assert ["cs_delivery_path" in plan for plan in by_path] == [True]
    # One query counts the rows, one reads the page, and one finds the entry's branches.
    assert ["cs_delivery_uid" in plan for plan in by_uid] == [True] * 3


def explain(sql):
    with connection.cursor() as cursor:
        if connection.vendor != "mysql":
            cursor.execute(f"{connection.ops.explain_query_prefix()} {sql}")
            return str(cursor.fetchall())
        cursor.execute(f"EXPLAIN {sql}")
        # Another column lists the indexes that were only considered.
        chosen = [column[0] for column in cursor.description].index("key")
        return str([row[chosen] for row in cursor.fetchall()])


@pytest.mark.parametrize("term", ["/on-sale", "/ai", "/ai/tools", "https://example.com/go/"])
def test_two_letters_that_are_no_locale_are_not_stripped(admin, term):
    publish("home", "/"), publish("tools", "/tools")
    assert search(admin, term) == []
    page = text(admin.get(LOG, {"q": term}))
    assert ("No delivery has that address" in page, "was published" in page) == (True, False)


def test_the_page_says_when_a_locale_was_stripped(admin):
    publish("a", "/about", locale="fr-fr")
    page = text(admin.get(LOG, {"q": "/fr/about"}))
    assert "No delivery has the path /fr/about. These are the deliveries of /about," in page
    assert "No delivery has the path" not in text(admin.get(LOG, {"q": "/about/"}))


@pytest.mark.parametrize("term", ["/?p=12", "https://example.com/#/pricing", "example.com/fr?id=7"])
def test_the_page_says_when_only_the_home_pages_path_is_left_of_an_address(admin, term):
    publish("home", "/", locale="fr-fr")
    assert "so this is about the home page" in text(admin.get(LOG, {"q": term}))
    assert "so this is about the home page" not in text(admin.get(LOG, {"q": "example.com/"}))


def test_one_locale_in_front_does_not_find_the_page_of_another(admin):
    publish("a", "/de/about", locale="de-de"), publish("b", "/other", locale="fr-fr")
    assert search(admin, "/fr/about") == []


@pytest.mark.parametrize("term", ["über", "ÜBER uns", "üBER (wir"])
def test_a_title_is_found_whatever_the_case_of_its_accented_letters(admin, term):
    row = send(uid="a", title="Über uns (Wir)")
    send(uid="b", title="Unter uns")
    assert search(admin, term) == [row]
