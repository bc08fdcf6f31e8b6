"""No middleware, so that nothing dilutes the ratios. BENCH_ROLE says which contestant this is."""

import os

import environ

from .bodies import SECRET

ROLE = os.environ["BENCH_ROLE"]
SECRET_KEY = "for the benchmark only"
ALLOWED_HOSTS = ["*"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {"default": {**environ.Env().db("BENCH_DATABASE"), "CONN_MAX_AGE": None}}
ROOT_URLCONF = "tests.benchmarks.urls"
STATIC_URL = "/static/"
TIME_ZONE = "UTC"
LOGGING_CONFIG = None
REST_FRAMEWORK = {"DEFAULT_AUTHENTICATION_CLASSES": [], "UNAUTHENTICATED_USER": None}

if ROLE == "peers":
    INSTALLED_APPS = ["contentful_webhook_receiver", "django_tasks", "django_tasks_db"]
    TASKS = {"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}}
else:
    INSTALLED_APPS = [
        *(f"django.contrib.{app}" for app in ("admin", "auth", "contenttypes", "messages")),
        "cs_webhooks",
        "tests.benchmarks.yardsticks",
    ]
    CS_WEBHOOKS = {"HMAC_SECRETS": [SECRET], "RUNNER": ROLE}
    TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}]
    # The admin's view is called directly, without the middleware that these checks ask for.
    SILENCED_SYSTEM_CHECKS = [f"admin.{code}" for code in ("E402", "E404", "W411")]
    SILENCED_SYSTEM_CHECKS += [f"admin.E{number}" for number in (408, 409, 410)]
    CELERY_BROKER_URL = os.environ.get("BENCH_BROKER_URL")
    CELERY_TASK_DEFAULT_QUEUE = f"cs-webhooks-bench-{DATABASES['default']['NAME']}"
    CELERY_DB_REUSE_MAX = int(os.environ.get("BENCH_CELERY_REUSE", 0))
    CELERY_WORKER_ENABLE_REMOTE_CONTROL = False
