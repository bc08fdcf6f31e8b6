import os
import time
from importlib import import_module

from django.apps import AppConfig
from django.conf import settings

from cs_webhooks.signals import entry_published

SECONDS = float(os.environ.get("BENCH_RECEIVER_SECONDS", 0))


def receive(**kwargs):
    if SECONDS:
        time.sleep(SECONDS)


class YardsticksConfig(AppConfig):
    name = "tests.benchmarks.yardsticks"

    def ready(self):
        entry_published.connect(receive)
        import_module(f"{self.name}.views").stored.connect(receive)
        if settings.ROLE == "celery":
            import_module("tests.app.celery")
