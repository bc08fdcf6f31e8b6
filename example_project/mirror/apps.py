from importlib import import_module

from django.apps import AppConfig
from django.conf import settings


class MirrorConfig(AppConfig):
    name = "example_project.mirror"

    def ready(self) -> None:
        import_module(f"{self.name}.receivers")
        if settings.CELERY_BROKER_URL:
            import_module("example_project.celery")
