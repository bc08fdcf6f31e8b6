import gettext
import re

import pytest
from django.utils.translation import trans_real

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Call, Delivery
from tests.support.sending import post, send

from .pages import LOG, RECEIVERS, details, text

pytestmark = pytest.mark.django_db

UNMARKED = {"HTTP"}
NOT_OUR_PROSE = r'(?s)\A.*?<div id="content"[^>]*>|<(pre|code|script|summary|time)\b.*?</\1>'


def words(prose):
    return set(re.findall(r"[A-Za-z]{2,}", prose))


def untranslated(response):
    content, found = text(response, without=NOT_OUR_PROSE), True
    assert "«" in content
    while found:
        content, found = re.subn("«[^«»]*»", " ", content)
    return words(content) - UNMARKED


def find_unmarked_words(pages):
    stored = [*Delivery.objects.values_list(), *Call.objects.values_list()]
    bodies = [bytes(row.body) for row in Delivery.objects.all()]
    return set().union(*map(untranslated, pages)) - words(str([stored, bodies, "UTC"]))


@pytest.fixture(autouse=True)
def _mark_translations(monkeypatch, settings):
    settings.TIME_ZONE = "UTC"
    monkeypatch.setattr(gettext.GNUTranslations, "gettext", lambda self, prose: f"«{prose}»")
    monkeypatch.setattr(
        trans_real.TranslationCatalog, "plural", lambda self, singular, count: f"«{singular}»"
    )


def test_every_word_of_the_pages_is_translated_or_is_data(admin, connect):
    pages = [admin.get(LOG)]
    connect(errors=[DoNotRetry(), ValueError()])
    send(), send(version=9), send(version=9), send("asset_published"), post(b"{}", {})
    pages += [admin.get(LOG), *(details(admin, row) for row in Delivery.objects.all())]
    pages.append(admin.get(RECEIVERS))
    assert find_unmarked_words(pages) == set()


def test_outages_releases_and_filters_are_translated_too(admin, connect, configure):
    configure(OUTAGE_AFTER=1, SCHEDULE={"prune": 60})
    connect(errors=[ValueError()] * 2, concurrency=2)
    send(uid="a", release_uid="r1"), send("entry_publish_failed", uid="a", release_uid="r1")
    send("release_deployed", uid="r1", concise=False)
    pages = [details(admin, row) for row in Delivery.objects.all()]
    pages += [admin.get(url) for url in (f"{LOG}?release_uid=r1", f"{LOG}?q=a", RECEIVERS)]
    assert find_unmarked_words(pages) == set()
