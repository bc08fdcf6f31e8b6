"""A site with `i18n_patterns`. This module is its URLconf."""

import pytest
from django.conf.urls.i18n import i18n_patterns
from django.contrib import admin
from django.urls import include, path
from django.utils import translation

from cs_webhooks.models import Delivery
from tests.admin.pages import LOG, text
from tests.support.sending import URL, body_of, post, send

urlpatterns = [
    path("webhooks/", include("cs_webhooks.urls")),
    *i18n_patterns(
        path("admin/", admin.site.urls),
        path("inside/", include("cs_webhooks.urls", namespace="inside")),
    ),
]

pytestmark = [pytest.mark.django_db, pytest.mark.urls(__name__)]


@pytest.fixture(autouse=True)
def _languages(settings):
    settings.MIDDLEWARE = ["django.middleware.locale.LocaleMiddleware", *settings.MIDDLEWARE]
    with translation.override(settings.LANGUAGE_CODE):
        yield


def test_outside_the_patterns_it_is_stored_and_a_translated_admin_shows_its_url(client, member):
    client.force_login(member())
    assert f"http://testserver{URL}" in text(client.get(f"/fr{LOG}"))
    send(title="Tarte au citron", headers={"Accept-Language": "de"})
    assert "Tarte au citron" in text(client.get(f"/fr{LOG}"))


def test_inside_the_patterns_a_url_without_a_language_is_redirected():
    assert post(body_of(), url="/inside/contentstack/").status_code == 302
    assert not Delivery.objects.exists()
