from contextlib import suppress
from importlib import import_module

from django.apps import AppConfig
from django.conf import settings
from django.core.signals import request_started
from django.utils.translation import gettext_lazy as _

from . import checks

_SCHEDULED_TASKS = {
    "reconcile": "cs_webhooks.operations.housekeeping.reconcile_on_schedule",
    "backfill": "cs_webhooks.operations.housekeeping.backfill_on_schedule",
    "prune": "cs_webhooks.operations.housekeeping.prune_on_schedule",
}


class CsWebhooksConfig(AppConfig):
    name = "cs_webhooks"
    verbose_name = _("Contentstack webhooks")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        # These modules need the models, which do not exist yet when this module is imported.
        from .processing import runners
        from .processing.runners.tasks_worker import watch_for_db_worker
        from .processing.schedule.scheduler import register_task

        checks.register()
        request_started.connect(runners.on_request)
        for name, function_path in _SCHEDULED_TASKS.items():
            register_task(name, function_path)
        runner = _read_runner_setting()
        if runner == "celery":
            # A Celery worker knows only the tasks that have been imported. If Celery is missing,
            # the system checks report that.
            with suppress(ImportError):
                import_module("cs_webhooks.processing.runners.celery")
        elif runner == "tasks":
            watch_for_db_worker()


def _read_runner_setting() -> object:
    """Read the raw setting: `get_config` imports AUTHENTICATORS, and other apps are not ready."""
    raw = getattr(settings, "CS_WEBHOOKS", None)
    return raw.get("RUNNER") if isinstance(raw, dict) else None
