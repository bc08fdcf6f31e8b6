"""A small site that mirrors Contentstack's published content. The environment configures it."""

import secrets
from pathlib import Path
from typing import Any

import environ

env = environ.Env()

DATA_DIR = Path(env("DEMO_DIR", default=str(Path(__file__).resolve().parent.parent / ".demo")))
ENV_FILE = DATA_DIR / "env"
if not ENV_FILE.exists():
    # So that the example runs at once, and yet no secret is in the repository.
    DATA_DIR.mkdir(mode=0o700, parents=True, exist_ok=True)
    names = ("SECRET_KEY", "CONTENTSTACK_HMAC_SECRET", "DEMO_PASSWORD")
    ENV_FILE.write_text("".join(f"{name}={secrets.token_hex(16)}\n" for name in names))
env.read_env(ENV_FILE)
# The example's pretend search service is down for as long as this file exists.
SEARCH_OUTAGE_FILE = DATA_DIR / "search-is-down"
# Its pretend CDN answers 429 if this file exists, and deletes it.
CDN_BUSY_FILE = DATA_DIR / "cdn-is-busy"

SECRET_KEY = env("SECRET_KEY")
DEBUG = env.bool("DEBUG", default=False)
ALLOWED_HOSTS = env.list("ALLOWED_HOSTS", default=["127.0.0.1", "localhost"])

CS_WEBHOOKS: dict[str, Any] = {
    "HMAC_SECRETS": [env("CONTENTSTACK_HMAC_SECRET")],
    # The secret is the whole organisation's, so this is what keeps its other stacks out.
    "STACK_API_KEYS": [env("CONTENTSTACK_API_KEY", default="blt0000000000000000")],
    # Each locale and its fallback, as in the stack's settings. The master has none.
    "LOCALES": {"en-us": None, "fr-fr": "en-us", "de-de": "en-us"},
    # As in "production=cs123,staging=cs456". The demo sets these two for its fake stack.
    "DELIVERY_TOKENS": env.dict("CONTENTSTACK_DELIVERY_TOKENS", default={}),
    "DELIVERY_API_URL": env("CONTENTSTACK_DELIVERY_API_URL", default=None),
    # About a day in all, which outlasts most outages.
    "RETRY_DELAYS": [10, 60, 300, 900, 3600, 10800, 28800, 43200],
    # After failures on five entries in a row, a receiver's calls wait until it works again.
    "OUTAGE_AFTER": 5,
}

CELERY_BROKER_URL = env("CELERY_BROKER_URL", default="")
if CELERY_BROKER_URL:
    CS_WEBHOOKS["RUNNER"] = "celery"
    CELERY_BEAT_SCHEDULE = {"cs_webhooks": {"task": "cs_webhooks.sweep", "schedule": 10}}
    CELERY_BROKER_TRANSPORT_OPTIONS = {"socket_timeout": 10, "socket_connect_timeout": 10}

DATABASES = {"default": env.db(default=f"sqlite:///{(DATA_DIR / 'db.sqlite3').as_posix()}")}
if DATABASES["default"]["ENGINE"].endswith("sqlite3"):
    # Several processes write to one file. Each waits for the others, and readers wait for nobody.
    DATABASES["default"]["OPTIONS"] = {
        "transaction_mode": "IMMEDIATE",
        "timeout": 20,
        "init_command": "PRAGMA journal_mode=WAL",
    }

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "cs_webhooks",
    "example_project.mirror",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
ROOT_URLCONF = "example_project.urls"
STATIC_URL = "static/"
TIME_ZONE = "UTC"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
