import json
import os
from importlib import import_module

from django.apps import AppConfig
from django.conf import settings

from cs_webhooks.signals import entry_published, entry_unpublished

from ..profiling import record_to
from .receivers import receive
from .trouble import set_up_site


class YardsticksConfig(AppConfig):
    name = "tests.benchmarks.yardsticks"

    def ready(self):
        if folder := os.environ.get("BENCH_FOLDER"):
            set_up_site(folder)
            return
        options = json.loads(os.environ.get("BENCH_RECEIVER_OPTIONS", "{}"))
        entry_published.connect(receive, **options)
        entry_unpublished.connect(receive)
        import_module(f"{self.name}.views").stored.connect(receive)
        if settings.ROLE == "celery":
            import_module("tests.app.celery")
        if path := os.environ.get("BENCH_PROFILE"):
            record_to(path)
