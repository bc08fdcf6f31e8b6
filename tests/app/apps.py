from datetime import timedelta
from importlib import import_module

from django.apps import AppConfig
from django.conf import settings
from django.utils import timezone


class TestAppConfig(AppConfig):
    name = "tests.app"

    def ready(self):
        if hasattr(settings, "TRACE_FILE"):
            import_module("tests.app.receivers")
        if hasattr(settings, "CELERY_BROKER_URL"):
            import_module("tests.app.celery")
        if hasattr(settings, "CLOCK_AHEAD_SECONDS"):
            now, ahead = timezone.now, timedelta(seconds=settings.CLOCK_AHEAD_SECONDS)
            timezone.now = lambda: now() + ahead
