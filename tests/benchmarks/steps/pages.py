import time

from django.contrib.auth.models import User
from django.test import RequestFactory
from django.urls import resolve

from cs_webhooks.admin.log import overview


def page(url, expected):
    """Return the seconds that the page took."""
    # Every page pays for its own chart.
    overview._Latest.busy_day = None
    began = time.perf_counter()
    content = render_page(url)
    seconds = time.perf_counter() - began
    assert expected in content, f"{url} does not show {expected!r}."
    return seconds


def render_page(url):
    request = RequestFactory().get(f"/admin/cs_webhooks/{url}")
    request.user = User(is_staff=True, is_superuser=True)
    request.resolver_match = view = resolve(request.path)
    response = view.func(request, *view.args, **view.kwargs)
    assert response.status_code == 200, (url, response)
    content = response.render().content if hasattr(response, "render") else response.content
    return content.decode()
