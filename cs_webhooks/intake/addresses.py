"""Where the project has mounted each endpoint."""

from django.urls import NoReverseMatch, reverse

from ..conf import DEFAULT_ENDPOINT


def endpoint_path(name: str) -> str | None:
    """Return the endpoint's path, or None if the project has not included `cs_webhooks.urls`."""
    try:
        return reverse("cs_webhooks:receive", args=[] if name == DEFAULT_ENDPOINT else [name])
    except NoReverseMatch:
        return None
