import gettext
import re
from html import unescape

import pytest

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Delivery
from tests.support.sending import post, send

from .pages import LOG, details

pytestmark = pytest.mark.django_db

# A protocol's name, and plurals, which Django looks up without the standard library's class.
UNMARKED = {"HTTP", "attempt", "results", "bytes"}


def words(text):
    return set(re.findall(r"[A-Za-z]{2,}", text))


def untranslated(response):
    assert response.status_code == 200
    content = response.content.decode().partition('<div id="content"')[2].partition(">")[2]
    content = re.sub(r"(?s)<(pre|code|script|summary|time)\b.*?</\1>|<[^>]*>", " ", content)
    content, found = unescape(content), True
    assert "«" in content
    while found:
        content, found = re.subn("«[^«»]*»", " ", content)
    return words(content) - UNMARKED


def test_every_word_of_the_pages_is_translated_or_is_data(admin, connect, monkeypatch, settings):
    settings.TIME_ZONE = "UTC"
    monkeypatch.setattr(gettext.GNUTranslations, "gettext", lambda self, text: f"«{text}»")
    pages = [admin.get(LOG)]
    connect(errors=[DoNotRetry(), ValueError()])
    send(), send(version=9), send(version=9), send("asset_published"), post(b"{}", {})
    pages += [admin.get(LOG), *(details(admin, row) for row in Delivery.objects.all())]
    data = words(str(list(Delivery.objects.values_list()))) | {"UTC"}
    assert set().union(*map(untranslated, pages)) - data == set()
