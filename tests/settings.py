"""Settings for the tests, and for the servers and workers that they start."""

import json
import os
import tempfile

import environ

# Port 1 on loopback refuses at once. No test may fall back on Contentstack's real hosts.
NOWHERE = {
    "PUBLIC_KEY_URL": "http://127.0.0.1:1/keys",
    "MANAGEMENT_API_URL": "http://127.0.0.1:1",
    "DELIVERY_API_URL": "http://127.0.0.1:1",
}
HMAC_SECRET = "hmac-secret-of-the-tests"
CS_WEBHOOKS = {**NOWHERE, "HMAC_SECRETS": [HMAC_SECRET]}

database = environ.Env().db("TEST_DATABASE_URL", default="sqlite://:memory:")
name = f"test_cs_webhooks_{os.getpid()}"
if database["ENGINE"].endswith("sqlite3"):
    # A file, so that other processes can open it.
    name = os.path.join(tempfile.gettempdir(), f"{name}.sqlite3")
    database["OPTIONS"] = {
        # The least forgiving mode. Naming it answers W013, and calls then keep it too.
        "transaction_mode": "DEFERRED",
        "timeout": 20,
        "init_command": "PRAGMA synchronous=OFF",
    }
elif database["ENGINE"].endswith("postgresql"):
    # Tests kill the database's clients, and never the database.
    database["OPTIONS"] = {"options": "-c synchronous_commit=off"}
DATABASES = {"default": {**database, "TEST": {"NAME": name}}}

SECRET_KEY = "for the tests only"
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
AUTH_USER_MODEL = "app.Member"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
INSTALLED_APPS = [
    *(f"django.contrib.{app}" for app in ("admin", "auth", "contenttypes", "sessions")),
    *(f"django.contrib.{app}" for app in ("messages", "staticfiles")),
    "django_tasks_db",
    "cs_webhooks",
    "tests.app",
]
# As strict a host project as can be: every test runs under all of it.
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.auth.middleware.LoginRequiredMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["rest_framework.authentication.BasicAuthentication"],
    "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAdminUser"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.BrowsableAPIRenderer"],
    "DEFAULT_PARSER_CLASSES": ["rest_framework.parsers.FormParser"],
    "DEFAULT_THROTTLE_CLASSES": ["rest_framework.throttling.AnonRateThrottle"],
    "DEFAULT_THROTTLE_RATES": {"anon": "1/day"},
    "DEFAULT_VERSIONING_CLASS": "rest_framework.versioning.NamespaceVersioning",
    "ALLOWED_VERSIONS": ["v1"],
    "EXCEPTION_HANDLER": "does.not.exist",
}
PROCESSORS = ("template.context_processors.request", "contrib.auth.context_processors.auth")
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                *(f"django.{name}" for name in PROCESSORS),
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
ROOT_URLCONF = "tests.app.urls"
STATIC_URL = "/static/"
TIME_ZONE = "Asia/Kolkata"

# A process that a test has started gets its settings from that test.
globals().update(json.loads(os.environ.get("TEST_CHILD_SETTINGS", "{}")))
