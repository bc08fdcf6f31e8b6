"""When the next work of each kind is due, read in one query."""

from datetime import datetime

from django.db.models import Min, Model, Value

from ...models import Burst, Delivery, Gate, Notice

#: Each table that holds work, with the column that says when a row is due.
_DUE_COLUMNS: dict[type[Model], str] = {
    Delivery: "next_attempt_at",
    Burst: "next_attempt_at",
    Gate: "check_at",
    Notice: "due_at",
}


def read_due_times() -> dict[type[Model], datetime]:
    """Return the earliest due time in each table that has one."""
    models = list(_DUE_COLUMNS)
    first, *others = [
        model._default_manager.annotate(table=Value(number))
        .values_list("table")
        .annotate(time=Min(_DUE_COLUMNS[model]))
        for number, model in enumerate(models)
    ]
    return {models[number]: time for number, time in first.union(*others, all=True) if time}
