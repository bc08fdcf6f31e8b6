from contextlib import suppress
from importlib import import_module

from django.apps import AppConfig
from django.conf import settings
from django.core.signals import request_started
from django.utils.translation import gettext_lazy as _

from . import checks


class CsWebhooksConfig(AppConfig):
    name = "cs_webhooks"
    verbose_name = _("Contentstack webhooks")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        checks.register()
        # It needs the models, which do not exist yet when this module is imported.
        request_started.connect(import_module("cs_webhooks.processing.runners").on_request)
        # A Celery worker knows only the tasks that have been imported. The setting is read raw
        # because reading it all imports AUTHENTICATORS, and other apps are not ready yet.
        raw = getattr(settings, "CS_WEBHOOKS", None)
        if isinstance(raw, dict) and raw.get("RUNNER") == "celery":
            with suppress(ImportError):  # The system checks report it.
                import_module("cs_webhooks.processing.runners.celery")
