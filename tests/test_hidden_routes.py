"""A site whose last route takes every path, as a CMS's does. This module is its URLconf."""

import sys
from io import StringIO

import pytest
from django.core import checks
from django.core.management import CommandError
from django.http import HttpResponse
from django.urls import clear_url_caches, include, path, re_path, set_script_prefix
from django.views.decorators.cache import never_cache

from cs_webhooks.views import WebhookView
from tests.settings import CS_WEBHOOKS
from tests.support.manual import EXAMPLES
from tests.support.running import command
from tests.support.sending import URL, send

CATCH_ALL = re_path(r"^((?:[\w-]+/)*)$", lambda request, slug: HttpResponse(), name="cms_page")
WEBHOOKS = path("webhooks/", include("cs_webhooks.urls"))
urlpatterns = [CATCH_ALL, WEBHOOKS]

pytestmark = [pytest.mark.django_db, pytest.mark.urls(__name__)]


@pytest.fixture
def route(monkeypatch):
    def route(*patterns):
        monkeypatch.setattr(sys.modules[__name__], "urlpatterns", list(patterns))
        clear_url_caches()

    return route


def warnings():
    return [str(each) for each in checks.run_checks(tags=["urls"]) if each.level == checks.WARNING]


def names_the_path_and_the_route(text, endpoint_path=URL):
    return all(part in text for part in (endpoint_path, r"^((?:[\w-]+/)*)$", "cms_page"))


def test_the_check_names_each_path_and_the_route_that_hides_it(configure):
    configure(ENDPOINTS={"shop": CS_WEBHOOKS})
    default, shop = sorted(warnings())
    assert "cs_webhooks.W019" in default
    assert names_the_path_and_the_route(default)
    assert names_the_path_and_the_route(shop, f"{URL}shop/")


def test_the_check_allows_for_a_script_prefix():
    set_script_prefix("/site.v2/")
    try:
        [warning] = warnings()
    finally:
        set_script_prefix("/")
    assert names_the_path_and_the_route(warning, f"/site.v2{URL}")


@pytest.mark.parametrize(
    "patterns",
    [
        [WEBHOOKS, CATCH_ALL],
        [CATCH_ALL],
        [path(URL[1:], never_cache(WebhookView.as_view())), CATCH_ALL, WEBHOOKS],
    ],
    ids=["first", "not included", "routed by the project"],
)
def test_a_path_that_is_not_hidden_gets_no_warning(route, patterns):
    route(*patterns)
    assert warnings() == []


def test_a_broken_urlconf_is_left_to_djangos_own_check(route):
    route(("old/", "style"), WEBHOOKS)
    assert [each.id for each in checks.run_checks(tags=["urls"])] == ["urls.E004"]


def test_sending_in_this_process_says_that_a_real_webhook_would_not_arrive():
    assert names_the_path_and_the_route(command("send", "entry_published"))


@pytest.mark.processes
@pytest.mark.django_db(transaction=True)
def test_sending_to_a_server_names_the_route_that_answered(processes):
    processes.settings["ROOT_URLCONF"] = __name__
    url = f"http://127.0.0.1:{processes.server().port}"
    out = StringIO()
    with pytest.raises(CommandError, match="Refused"):
        command("send", "entry_published", f"--url={url}", stdout=out)
    assert "HTTP 403" in out.getvalue()
    assert names_the_path_and_the_route(out.getvalue())


def test_the_readmes_url_comes_before_a_catch_all(route):
    urlconf = {"urlpatterns": [CATCH_ALL]}
    exec(EXAMPLES["README-2"], urlconf)
    route(*urlconf["urlpatterns"])
    assert (warnings(), send().response_status) == ([], 200)
