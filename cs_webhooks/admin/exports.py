"""Downloads. Each is recorded in the audit trail."""

from collections.abc import AsyncIterator, Iterator

from asgiref.sync import sync_to_async
from django.contrib import admin
from django.core.handlers.asgi import ASGIRequest
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, StreamingHttpResponse
from django.utils.translation import gettext_lazy as _

from ..models import AuditRecord, Delivery
from ..operations.export import FORMATS
from ..operations.records import audit
from .action_request import actor, scope_of
from .base import ModelAdmin, viewable


@admin.action(description=_("Export selected deliveries as CSV"), permissions=["view"])
def export_csv(
    log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]
) -> StreamingHttpResponse:
    return _export(request, rows, "csv")


@admin.action(description=_("Export selected deliveries as JSON Lines"), permissions=["view"])
def export_jsonl(
    log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]
) -> StreamingHttpResponse:
    return _export(request, rows, "jsonl")


def download_body(log: ModelAdmin, request: HttpRequest, pk: int) -> HttpResponse:
    row = viewable(log, request, str(pk))
    audit(AuditRecord.Action.EXPORT, actor(request), 1, f"body of #{pk}")
    # A stranger may have written it, so no browser may render it.
    return HttpResponse(
        bytes(row.body),
        content_type="application/octet-stream",
        headers=_attachment(f"delivery-{pk}.json"),
    )


def _export(request: HttpRequest, rows: QuerySet[Delivery], name: str) -> StreamingHttpResponse:
    audit(AuditRecord.Action.EXPORT, actor(request), rows.count(), f"{name}: {scope_of(request)}")
    write, media_type = FORMATS[name]
    lines = write(rows)
    return StreamingHttpResponse(
        _pulled(lines) if isinstance(request, ASGIRequest) else lines,
        content_type=media_type,
        headers=_attachment(f"deliveries.{name}"),
    )


async def _pulled(lines: Iterator[str]) -> AsyncIterator[str]:
    """Under ASGI, Django would read a plain iterator into memory before sending any of it."""
    pull = sync_to_async(lambda: next(lines, ""))
    while line := await pull():
        yield line


def _attachment(filename: str) -> dict[str, str]:
    return {
        "Content-Disposition": f'attachment; filename="{filename}"',
        "X-Content-Type-Options": "nosniff",
    }
