"""The settings of the site that is soaked. Its processes are forks, and inherit them."""

import os

import django
import environ
from django.conf import settings

from tests.settings import CS_WEBHOOKS


def configure(url, lease, folder):
    database = environ.Env.db_url_config(url)
    if database["ENGINE"].endswith("postgresql"):
        # The soak kills the database's clients, and never the database.
        database.setdefault("OPTIONS", {})["options"] = "-c synchronous_commit=off"
    database.update(CONN_MAX_AGE=60, TEST={"NAME": f"cs_webhooks_soak_{os.getpid()}"})
    settings.configure(
        SECRET_KEY="for the soak only",
        ALLOWED_HOSTS=["127.0.0.1"],
        TIME_ZONE="UTC",
        DATABASES={"default": database},
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
        INSTALLED_APPS=[
            "django.contrib.auth",
            "django.contrib.contenttypes",
            "cs_webhooks",
            "tests.soak",
        ],
        ROOT_URLCONF="tests.soak.site",
        CS_WEBHOOKS={
            **CS_WEBHOOKS,
            "LEASE_SECONDS": lease,
            # So many tries that bad luck alone uses up no receiver's.
            "RETRY_DELAYS": [0.1] * 40,
            "SCHEDULE": {"prune": 1},
        },
        SOAK_FOLDER=folder,
    )
    django.setup()
