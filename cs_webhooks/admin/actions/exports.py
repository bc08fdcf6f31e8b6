"""Exports, and the download of a body. Each is recorded in the audit trail."""

from collections.abc import AsyncIterator, Iterator

from asgiref.sync import sync_to_async
from django.contrib import admin, messages
from django.core.handlers.asgi import ASGIRequest
from django.db.models import Count, Max, QuerySet
from django.http import (
    HttpRequest,
    HttpResponse,
    HttpResponseBase,
    HttpResponseRedirect,
    StreamingHttpResponse,
)
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...models import AuditRecord, Delivery
from ...operations.export import FORMATS
from ...operations.records import audit
from ..shared.base import ModelAdmin, get_viewable_row
from .action_request import encode_selection, get_actor


@admin.action(description=_("Export selected deliveries as CSV"), permissions=["view"])
def export_csv(
    log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]
) -> HttpResponseBase:
    return _export(request, rows, "csv")


@admin.action(description=_("Export selected deliveries as JSON Lines"), permissions=["view"])
def export_jsonl(
    log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]
) -> HttpResponseBase:
    return _export(request, rows, "jsonl")


def download_body(log_admin: ModelAdmin, request: HttpRequest, pk: int) -> HttpResponse:
    row = get_viewable_row(log_admin, request, str(pk))
    audit(AuditRecord.Action.EXPORT, get_actor(request), 1, f"body of #{pk}")
    # A stranger may have written the body, so no browser may render it.
    return HttpResponse(
        bytes(row.body),
        content_type="application/octet-stream",
        headers=_build_attachment_headers(f"delivery-{pk}.json"),
    )


def _export(request: HttpRequest, rows: QuerySet[Delivery], format_name: str) -> HttpResponseBase:
    found = rows.aggregate(count=Count("pk"), newest=Max("pk"))
    if not found["count"]:
        messages.warning(request, gettext("Nothing was exported: no delivery matches any more."))
        return HttpResponseRedirect(request.get_full_path())
    scope = f"{format_name}: {encode_selection(request)}"
    audit(AuditRecord.Action.EXPORT, get_actor(request), found["count"], scope)
    write, media_type = FORMATS[format_name]
    chunks = write(rows.filter(pk__lte=found["newest"]))
    return StreamingHttpResponse(
        _iterate_async(chunks) if isinstance(request, ASGIRequest) else chunks,
        content_type=media_type,
        headers=_build_attachment_headers(f"deliveries.{format_name}"),
    )


async def _iterate_async(chunks: Iterator[str]) -> AsyncIterator[str]:
    """Under ASGI, Django would read a plain iterator into memory before sending any of it."""
    pull = sync_to_async(lambda: next(chunks, ""))
    while chunk := await pull():
        yield chunk


def _build_attachment_headers(filename: str) -> dict[str, str]:
    return {
        "Content-Disposition": f'attachment; filename="{filename}"',
        "X-Content-Type-Options": "nosniff",
    }
