"""No middleware, so that nothing dilutes the ratios. BENCH_ROLE says which contestant this is."""

import json
import os
from importlib.util import find_spec

import environ

from tests.settings import NOWHERE, TEMPLATES  # noqa: F401

from .bodies import SECRET

ROLE = os.environ["BENCH_ROLE"]
SECRET_KEY = "for the benchmark only"
ALLOWED_HOSTS = ["*"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {"default": {**environ.Env().db("BENCH_DATABASE"), "CONN_MAX_AGE": None}}
if os.environ.get("BENCH_PREPARED"):
    DATABASES["default"]["OPTIONS"] = {"server_side_binding": True, "prepare_threshold": 5}
ROOT_URLCONF = "tests.benchmarks.urls"
STATIC_URL = "/static/"
TIME_ZONE = "UTC"
LOGGING = {
    "version": 1,
    "handlers": {"nowhere": {"class": "logging.NullHandler"}},
    "loggers": {"cs_webhooks": {"handlers": ["nowhere"]}},
}
REST_FRAMEWORK = {"DEFAULT_AUTHENTICATION_CLASSES": [], "UNAUTHENTICATED_USER": None}

if ROLE == "peers":
    INSTALLED_APPS = ["django_tasks", "django_tasks_db"]
    INSTALLED_APPS += filter(find_spec, ["contentful_webhook_receiver"])
    TASKS = {"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}}
else:
    INSTALLED_APPS = [
        *(f"django.contrib.{app}" for app in ("admin", "auth", "contenttypes", "messages")),
        "cs_webhooks",
        "tests.benchmarks.yardsticks",
    ]
    CS_WEBHOOKS = {**NOWHERE, "HMAC_SECRETS": [SECRET], "RUNNER": ROLE}
    CS_WEBHOOKS.update(json.loads(os.environ.get("BENCH_SETTINGS", "{}")))
    # The admin's view is called directly, without the middleware that these checks ask for.
    SILENCED_SYSTEM_CHECKS = [f"admin.E{number}" for number in (408, 409, 410)]
    CELERY_BROKER_URL = os.environ.get("BENCH_BROKER_URL")
    # So that the benchmark can find its own keys in Redis, and remove them.
    CELERY_BROKER_TRANSPORT_OPTIONS = {"global_keyprefix": f"{DATABASES['default']['NAME']}:"}
    CELERY_WORKER_ENABLE_REMOTE_CONTROL = False
