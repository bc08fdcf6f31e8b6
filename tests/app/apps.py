from importlib import import_module

from django.apps import AppConfig
from django.conf import settings


class TestAppConfig(AppConfig):
    name = "tests.app"

    def ready(self):
        if hasattr(settings, "TRACE_FILE"):
            import_module("tests.app.receivers")
        if hasattr(settings, "CELERY_BROKER_URL"):
            import_module("tests.app.celery")
