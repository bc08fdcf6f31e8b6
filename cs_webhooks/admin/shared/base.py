"""What the admin's pages share: a read-only ModelAdmin, URLs and rendering."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from urllib.parse import urlencode
from uuid import uuid4

import django
from django.apps import apps
from django.contrib import admin, messages
from django.contrib.admin.templatetags.admin_urls import add_preserved_filters
from django.core.exceptions import PermissionDenied
from django.db.models import Model
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.translation import gettext
from django.views.decorators.http import require_POST

from ...intake.responses import outside_transactions
from ...models import AuditRecord, Delivery, Receiver
from .checked_changelist import CheckedChangeList
from .permissions import can_view

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

_THEME_APPS = ("grappelli", "jazzmin", "unfold")
#: The models whose pages have a tab, in the order of the tabs.
_TAB_MODELS: tuple[type[Model], ...] = (Delivery, Receiver, AuditRecord)


class ReadOnlyAdmin(ModelAdmin):
    """Nobody may add, change or delete a row, superusers included."""

    # Unfold's options. Without the first, its filters cover the list and cannot be closed.
    list_filter_sheet = True
    list_fullwidth = True

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> type[CheckedChangeList]:
        return CheckedChangeList

    def change_view(
        self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        # Django's own page has a form, and reads from a replica.
        if request.method not in ("GET", "HEAD"):
            raise PermissionDenied
        return self.render_row(request, get_viewable_row(self, request, object_id))

    def render_row(self, request: HttpRequest, row: Any) -> HttpResponse:
        """Return the page of one row. A subclass that has such a page overrides this."""
        raise Http404

    def build_route(self, pattern: str, name: str, view: Callable[..., HttpResponse]) -> URLPattern:
        """Return the URL pattern of a view that is for staff only."""
        # A receiver must not run inside the request's transaction.
        guarded = outside_transactions(self.admin_site.admin_view(view))
        return path(pattern, guarded, name=f"cs_webhooks_{self.opts.model_name}_{name}")

    def build_post_route(
        self, pattern: str, name: str, view: Callable[..., HttpResponse]
    ) -> URLPattern:
        """Return the URL pattern of a button's view. Its URL may capture the `pk` of a row."""

        def dispatch(request: HttpRequest, **captured: int) -> HttpResponse:
            if request.method != "GET" or "text/html" not in request.headers.get("Accept", ""):
                return require_POST(view)(request, **captured)
            # After a POST without a session, the login page sends the browser back with a GET.
            text = gettext("Nothing was done. If you had to sign in, click the button again.")
            messages.warning(request, text)
            page = ("change", captured["pk"]) if captured else ("changelist",)
            url = admin_url(self, self.model, *page)
            return HttpResponseRedirect(preserve_filters(self, request, url))

        return self.build_route(pattern, name, dispatch)


def admin_url(model_admin: ModelAdmin, model: type[Model], view_name: str, *args: object) -> str:
    """Return the URL of one of `model`'s views, on the admin site of `model_admin`."""
    full_name = f"admin:cs_webhooks_{model._meta.model_name}_{view_name}"
    return reverse(full_name, args=args, current_app=model_admin.admin_site.name)


def delivery_url(model_admin: ModelAdmin, view_name: str, *args: object) -> str:
    return admin_url(model_admin, Delivery, view_name, *args)


def log_url(model_admin: ModelAdmin, **filters: object) -> str:
    url = delivery_url(model_admin, "changelist")
    return f"{url}?{urlencode(filters)}" if filters else url


def preserve_filters(model_admin: ModelAdmin, request: HttpRequest, url: str) -> str:
    """Return `url` with the list's filters carried along, in the admin's own way."""
    context: Any = {
        "preserved_filters": model_admin.get_preserved_filters(request),
        "opts": model_admin.opts,
    }
    return add_preserved_filters(context, url)


def get_viewable_row(model_admin: ModelAdmin, request: HttpRequest, pk: str) -> Any:
    """Return the row, or raise PermissionDenied or Http404."""
    row = model_admin.get_object(request, pk)
    if not model_admin.has_view_permission(request, row):
        raise PermissionDenied
    if row is None:
        raise Http404
    return row


def build_shared_context(model_admin: ModelAdmin, request: HttpRequest) -> dict[str, object]:
    """Return the template variables that every page has."""
    return {
        "cs_theme": _detect_theme(),
        "cs_here": request.get_full_path(),
        "cs_pages": {
            model._meta.model_name: admin_url(model_admin, model, "changelist")
            for model in _TAB_MODELS
            if can_view(model_admin.admin_site, request, model)
        },
        # The token comes back with whichever button is pressed, so a double click counts once.
        "token": uuid4().hex,
    }


def render(
    model_admin: ModelAdmin, request: HttpRequest, template: str, context: dict[str, object]
) -> TemplateResponse:
    request.current_app = model_admin.admin_site.name
    list_url = admin_url(model_admin, model_admin.model, "changelist")
    full_context = {
        **model_admin.admin_site.each_context(request),
        **build_shared_context(model_admin, request),
        "opts": model_admin.opts,
        "list_url": preserve_filters(model_admin, request, list_url),
        "crumbs_are_a_list": django.VERSION >= (6, 1),
        **context,
    }
    return TemplateResponse(request, f"admin/cs_webhooks/{template}.html", full_context)


def _detect_theme() -> str:
    for app in apps.get_app_configs():
        if app.name in _THEME_APPS:
            return app.name
    return "stock"
