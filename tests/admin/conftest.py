import os
import shutil

import pytest
from django.db import connections
from playwright.sync_api import sync_playwright

from .pages import LOG


@pytest.fixture
def admin(client, member):
    """A client that is logged in as a superuser, who is its `user`."""
    client.user = member()
    client.force_login(client.user)
    return client


@pytest.fixture
def visit(client, member, monkeypatch):
    """Open a server's log in Chromium, as a user with these permissions or as a superuser.

    No request leaves for any other host. The test fails for a script's error, for a breach of the
    server's CSP, and for such a request, unless it `tolerates` those.
    """
    # Playwright keeps an event loop in this thread, in which Django would refuse queries.
    monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "1")
    errors = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which(os.environ.get("TEST_CHROMIUM", "chromium")),
            args=[
                "--disable-background-networking",
                "--disable-component-update",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
            ],
        )

        def visit(url, *permissions, width=1280, theme="light", script=True, tolerates=False):
            def refuse(route):
                errors.extend([] if tolerates else [route.request.url])
                route.abort()

            client.force_login(member(*permissions))
            context = browser.new_context(
                base_url=url,
                viewport={"width": width, "height": 900},
                color_scheme=theme,
                java_script_enabled=script,
                permissions=["clipboard-read", "clipboard-write"],
            )
            context.route(lambda asked: not asked.startswith(f"{url}/"), refuse)
            session = client.cookies["sessionid"].value
            context.add_cookies([{"name": "sessionid", "value": session, "url": url}])
            page = context.new_page()
            page.on("pageerror", lambda error: errors.append(error))
            page.on("console", lambda m: "Content Security Policy" in m.text and errors.append(m))
            page.goto(LOG)
            return page

        yield visit
        browser.close()
        connections.close_all()
    assert errors == []
