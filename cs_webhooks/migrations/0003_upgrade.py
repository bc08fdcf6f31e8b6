"""The indexes on the log, and calls for the rows that 1.0.0 did not finish or gave up on.

It runs outside a transaction and beside running servers, and can be run again if it is cut short.
"""

import re
from collections.abc import Iterator
from typing import Any

from django.db import migrations, models, transaction
from django.utils import timezone

BATCH = 500
INDEXES = [
    models.Index(fields=["digest"], name="cs_delivery_digest"),
    models.Index(fields=["resource", "id"], name="cs_delivery_history"),
]
# Where the database can leave rows out of an index, these take the place of those of the same name.
DIGEST = models.Index(fields=["digest"], name="cs_delivery_digest", condition=~models.Q(digest=""))
TIMED = models.Q(next_attempt_at__isnull=False)
NARROWED = {
    vendor: [DIGEST, models.Index(fields=["resource", "id"], name="cs_delivery_line", condition=q)]
    # The second term keeps it to queries that name a resource. PostgreSQL would read all of it for
    # others too, as it is nearly empty whenever the statistics are taken.
    for vendor, q in {"sqlite": TIMED, "postgresql": TIMED & models.Q(resource__gt="")}.items()
}
WIDE_LINE = models.Index(fields=["resource", "next_attempt_at"], name="cs_delivery_line")
ERROR = re.compile(
    r'(?s).*  File "([^"\n]*)", line (\d+), in (\S+)\n(?: [^\n]*\n)*([\w.<>]+)(?:: )?(.*)'
)
NO_TRACEBACK = {"crashed": "Process died", "missing": "No longer connected"}


def replace_indexes(
    apps: Any, editor: Any, drop: list[models.Index], add: list[models.Index]
) -> None:
    model, connection = apps.get_model("cs_webhooks", "Delivery"), editor.connection
    # Otherwise PostgreSQL would keep webhooks from being stored meanwhile.
    online = connection.vendor == "postgresql" and not connection.in_atomic_block
    options = {"concurrently": True} if online else {}
    with connection.cursor() as cursor:
        present = connection.introspection.get_constraints(cursor, model._meta.db_table)
    for index in drop:
        if index.name in present:
            editor.remove_index(model, index, **options)
    for index in add:
        editor.add_index(model, index, **options)


def add_indexes(apps: Any, editor: Any) -> None:
    narrowed = NARROWED.get(editor.connection.vendor, [])
    indexes = list({index.name: index for index in INDEXES + narrowed}.values())
    replace_indexes(apps, editor, indexes, indexes)
    if editor.connection.vendor == "postgresql":
        # Merged entries are read again and again until a vacuum, although their rows are dead.
        for name in ("cs_delivery_due", "cs_delivery_line", "cs_delivery_digest"):
            editor.execute(f"ALTER INDEX {name} SET (deduplicate_items = off)")


def remove_indexes(apps: Any, editor: Any) -> None:
    replace_indexes(apps, editor, [*INDEXES, WIDE_LINE], [WIDE_LINE])


def add_calls(apps: Any, editor: Any) -> None:
    """They only let these rows be found by receiver. `progress` decides until their next turn."""
    alias = editor.connection.alias
    call, attempt = (apps.get_model("cs_webhooks", name) for name in ("Call", "Attempt"))
    for kind in ("delivery", "burst"):
        jobs = apps.get_model("cs_webhooks", kind).objects.using(alias)
        troubled = jobs.filter(status__in=["pending", "processing", "retrying", "failed"])
        ids = sorted(troubled.values_list("pk", flat=True))
        for start in range(0, len(ids), BATCH):
            chunk = ids[start : start + BATCH]
            theirs = {f"{kind}__in": chunk}
            results = {}
            attempts = attempt.objects.using(alias).filter(**theirs).order_by("pk")
            for pk, time, each in attempts.values_list(kind, "started_at", "results"):
                tried = (result for result in each if result["outcome"] != "waiting")
                results.update({(pk, f"{r['signal']}:{r['receiver']}"): (time, r) for r in tried})
            done = set(call.objects.using(alias).filter(**theirs).values_list(kind, flat=True))
            rows = [
                call(**{f"{kind}_id": pk}, **values)
                for pk, progress in jobs.filter(pk__in=chunk).values_list("pk", "progress")
                if pk not in done
                for values in calls_of(kind, pk, progress, results)
            ]
            with transaction.atomic(alias):
                call.objects.using(alias).bulk_create(rows, BATCH)


def calls_of(
    kind: str, pk: int, progress: Any, results: dict[Any, Any]
) -> Iterator[dict[str, Any]]:
    receivers = progress.get("receivers") if isinstance(progress, dict) else None
    for number, (key, entry) in enumerate(receivers.items() if isinstance(receivers, dict) else ()):
        signal, _, name = key.partition(":")
        time, result = results.get((pk, key), (timezone.now(), {}))
        joined = (kind, signal, entry["state"]) == ("delivery", "burst_settled", "succeeded")
        yield {
            "number": number,
            "position": pk,
            "signal": signal,
            "receiver": name,
            "state": "gathered" if joined else entry["state"],
            "tries": entry["tries"],
            "changed_at": time,
            "outcome": result.get("outcome", ""),
            "duration": result.get("duration"),
            **error_of(result),
        }


def error_of(result: dict[str, Any]) -> dict[str, str]:
    # In ASCII, which every character set takes. The attempt has the exact text.
    text = result.get("traceback", "").encode("ascii", "backslashreplace").decode()
    if found := ERROR.match(text):
        path, line, function, kind, message = found.groups()
        place = "/".join(re.split(r"[/\\]+", path)[-2:]) + f":{line} in {function}"
        kind, text = kind.rpartition(".")[2], message.strip()
        return {"error_type": kind[:200], "error_place": place[:200], "error_message": text[:500]}
    kind = NO_TRACEBACK.get(result.get("outcome", ""), "Error" if text else "")
    return {"error_type": kind, "error_message": text[:500]}


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("cs_webhooks", "0002_calls")]

    operations = [
        migrations.SeparateDatabaseAndState(
            state_operations=[migrations.AddIndex("delivery", index) for index in INDEXES],
            database_operations=[
                migrations.RunPython(add_indexes, remove_indexes, hints={"model_name": "delivery"})
            ],
        ),
        migrations.RunPython(add_calls, migrations.RunPython.noop, hints={"model_name": "call"}),
    ]
