"""What the admin's pages share."""

from typing import TYPE_CHECKING, Any

from django.contrib import admin
from django.contrib.admin.templatetags.admin_urls import add_preserved_filters
from django.core.exceptions import PermissionDenied
from django.http import Http404, HttpRequest
from django.template.response import TemplateResponse
from django.urls import reverse

from ..models import Delivery
from ..operations.records import Actor

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin


class ReadOnlyAdmin(ModelAdmin):
    """Nobody may add, change or delete a row, superusers included."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


def actor(request: HttpRequest) -> Actor:
    return Actor.of(request.user if request.user.is_authenticated else None)


def delivery_url(log: ModelAdmin, page: str, *args: object) -> str:
    return reverse(f"admin:cs_webhooks_delivery_{page}", args=args, current_app=log.admin_site.name)


def keeping_filters(log: ModelAdmin, request: HttpRequest, url: str) -> str:
    """The URL with the log's filters carried along, in the admin's own way."""
    context: Any = {"preserved_filters": log.get_preserved_filters(request), "opts": log.opts}
    return add_preserved_filters(context, url)


def viewable_delivery(log: ModelAdmin, request: HttpRequest, pk: str) -> Delivery:
    delivery: Delivery | None = log.get_object(request, pk)
    if not log.has_view_permission(request, delivery):
        raise PermissionDenied
    if delivery is None:
        raise Http404
    return delivery


def render(
    log: ModelAdmin, request: HttpRequest, template: str, context: dict[str, Any]
) -> TemplateResponse:
    request.current_app = log.admin_site.name
    common = {"opts": log.opts, "media": log.media, "has_view_permission": True}
    context = {**log.admin_site.each_context(request), **common, **context}
    return TemplateResponse(request, f"admin/cs_webhooks/{template}.html", context)
