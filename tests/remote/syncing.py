"""Scripted answers of the Sync API, and the rows that they are compared with."""

from cs_webhooks.events.encoding import timestamp
from cs_webhooks.models import Delivery
from tests.support.running import ago
from tests.support.sending import send


def item(minutes, kind="entry_published", uid="a", locale="en-us", version=1):
    data = {"uid": uid, "locale": locale}
    if kind.endswith("_published"):
        details = {"environment": "blt_env", "locale": locale}
        data.update(locale="en-us", title="Secret plans", _version=version, publish_details=details)
    time = timestamp(ago(minutes=minutes)) if minutes is not None else "2026-13-45T99"
    return {"type": kind, "event_at": time, "content_type_uid": "blog_post", "data": data}


def page(*items, token="t1", **more):
    return 200, {"items": items, **(more or {"sync_token": token})}, {}


def arrived(minutes, event="entry_published", **options):
    row = send(event, **({"uid": "a", **options} if isinstance(event, str) else {}))
    Delivery.objects.filter(pk=row.pk).update(received_at=ago(minutes=minutes))
    return row


def made():
    rows = Delivery.objects.filter(origin="sync").order_by("pk")
    return [f"{row.action} {row.uid} {row.locale}" for row in rows]
