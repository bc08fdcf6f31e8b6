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


def test_every_word_of_the_pages_is_translated_or_is_data(admin, connect, monkeypatch, settings):
    settings.TIME_ZONE = "UTC"
    monkeypatch.setattr(gettext.GNUTranslations, "gettext", lambda self, prose: f"«{prose}»")
    monkeypatch.setattr(
        trans_real.TranslationCatalog, "plural", lambda self, singular, count: f"«{singular}»"
    )
    pages = [admin.get(LOG)]
    connect(errors=[DoNotRetry(), ValueError()])
    send(), send(version=9), send(version=9), send("asset_published"), post(b"{}", {})
    pages += [admin.get(LOG), *(details(admin, row) for row in Delivery.objects.all())]
    pages.append(admin.get(RECEIVERS))
    data = words(str([*Delivery.objects.values_list(), *Call.objects.values_list()])) | {"UTC"}
    assert set().union(*map(untranslated, pages)) - data == set()
