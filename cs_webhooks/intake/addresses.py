"""Where the project has mounted each endpoint."""

from urllib.parse import unquote

from django.urls import NoReverseMatch, Resolver404, get_script_prefix, resolve, reverse

from ..conf import DEFAULT_ENDPOINT, Problem


def endpoint_path(name: str) -> str | None:
    """Return the endpoint's path, or None if the project has not included `cs_webhooks.urls`."""
    try:
        return reverse("cs_webhooks:receive", args=[] if name == DEFAULT_ENDPOINT else [name])
    except NoReverseMatch:
        return None


def find_hiding_route(name: str) -> Problem | None:
    """Say so if an earlier URL pattern, such as a CMS's catch-all, takes the endpoint's path."""
    path = endpoint_path(name)
    if path is None:
        return None
    try:
        match = resolve("/" + unquote(path).removeprefix(get_script_prefix()))
    except Resolver404:
        return None
    # A project may route the path to the app's view by itself, for example to decorate the view.
    view_class = getattr(match.func, "view_class", object)
    if any(each.__module__ == "cs_webhooks.views" for each in view_class.__mro__):
        return None
    return Problem(
        "W019",
        f"No webhook reaches the endpoint {name!r}, because its path {path} goes to the earlier "
        f"route '{match.route}' ({match.view_name}).",
        'Put include("cs_webhooks.urls") before that route in urlpatterns.',
    )
