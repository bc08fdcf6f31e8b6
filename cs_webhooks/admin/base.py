"""What the admin's pages share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from urllib.parse import urlencode
from uuid import uuid4

import django
from django.apps import apps
from django.contrib import admin
from django.contrib.admin.templatetags.admin_urls import add_preserved_filters
from django.core.exceptions import PermissionDenied
from django.db import connections, transaction
from django.db.models import Model
from django.http import Http404, HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse

from ..models import AuditRecord, Delivery, Receiver
from .checked_changelist import CheckedChangeList

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

_THEMES = ("grappelli", "jazzmin", "unfold")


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
        return self.show(request, viewable(self, request, object_id))

    def show(self, request: HttpRequest, row: Any) -> HttpResponse:
        """The page of one row."""
        raise Http404

    def route(self, pattern: str, name: str, view: Callable[..., HttpResponse]) -> URLPattern:
        guarded = self.admin_site.admin_view(view)
        # A receiver must not run inside the request's transaction.
        for alias in connections:
            guarded = transaction.non_atomic_requests(alias)(guarded)
        return path(pattern, guarded, name=f"cs_webhooks_{self.opts.model_name}_{name}")


def url_of(page: ModelAdmin, model: type[Model], name: str, *args: object) -> str:
    view = f"admin:cs_webhooks_{model._meta.model_name}_{name}"
    return reverse(view, args=args, current_app=page.admin_site.name)


def delivery_url(page: ModelAdmin, name: str, *args: object) -> str:
    return url_of(page, Delivery, name, *args)


def log_url(page: ModelAdmin, **query: object) -> str:
    return f"{delivery_url(page, 'changelist')}?{urlencode(query)}".removesuffix("?")


def keeping_filters(log: ModelAdmin, request: HttpRequest, url: str) -> str:
    """The URL with the log's filters carried along, in the admin's own way."""
    context: Any = {"preserved_filters": log.get_preserved_filters(request), "opts": log.opts}
    return add_preserved_filters(context, url)


def can_view(page: ModelAdmin, request: HttpRequest, model: type[Model]) -> bool:
    """A project's own admin site may have only some of the pages."""
    site = page.admin_site
    return site.is_registered(model) and site.get_model_admin(model).has_view_permission(request)


def viewable(page: ModelAdmin, request: HttpRequest, pk: str) -> Any:
    row = page.get_object(request, pk)
    if not page.has_view_permission(request, row):
        raise PermissionDenied
    if row is None:
        raise Http404
    return row


def shared_context(page: ModelAdmin, request: HttpRequest) -> dict[str, Any]:
    installed = (config.name for config in apps.get_app_configs())
    return {
        "cs_theme": next((name for name in installed if name in _THEMES), "stock"),
        "cs_pages": {
            model._meta.model_name: url_of(page, model, "changelist")
            for model in (Delivery, Receiver, AuditRecord)
            if can_view(page, request, model)
        },
        # It comes back with whichever button is pressed, so that a double click counts once.
        "token": uuid4().hex,
    }


def render(
    page: ModelAdmin, request: HttpRequest, template: str, context: dict[str, Any]
) -> TemplateResponse:
    request.current_app = page.admin_site.name
    context = {
        **page.admin_site.each_context(request),
        **shared_context(page, request),
        "opts": page.opts,
        "list_url": keeping_filters(page, request, url_of(page, page.model, "changelist")),
        "crumbs_are_a_list": django.VERSION >= (6, 1),
        **context,
    }
    return TemplateResponse(request, f"admin/cs_webhooks/{template}.html", context)
