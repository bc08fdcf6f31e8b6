"""Which database holds the log."""

from contextvars import ContextVar
from functools import cache

from django.apps import apps
from django.db import models, router, transaction

#: Set in this app's own threads, which lack the request's state that a router may go by.
pinned_database: ContextVar[str | None] = ContextVar("cs_webhooks_database", default=None)


def database() -> str:
    """The alias of the database that holds the log."""
    return pinned_database.get() or router.db_for_write(_get_delivery_model())


def in_transaction() -> bool:
    """True in a `TestCase`, and where the caller has opened a transaction of its own."""
    return not transaction.get_autocommit(database())


@cache
def _get_delivery_model() -> type[models.Model]:
    """The models import this module, so it cannot import them."""
    return apps.get_model("cs_webhooks", "delivery")
