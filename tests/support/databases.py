"""Empty databases of the kind that the tests run on."""

from contextlib import contextmanager
from uuid import uuid4

import pytest
from django.contrib.contenttypes.models import ContentType
from django.db import connection


@contextmanager
def scratch_database(folder):
    """Yields its name, and drops it afterwards."""
    name = f"test_cs_webhooks_{uuid4().hex[:12]}"
    if connection.vendor == "sqlite":
        yield str(folder / f"{name}.sqlite3")
        return
    with connection.cursor() as cursor:
        cursor.execute(f"CREATE DATABASE {name}")
    try:
        yield name
    finally:
        force = " WITH (FORCE)" if connection.vendor == "postgresql" else ""
        with connection.cursor() as cursor:
            cursor.execute(f"DROP DATABASE {name}{force}")


@contextmanager
def connected_to(name):
    """Make that database this process's default."""

    def switch(name):
        connection.close()
        connection.settings_dict["NAME"] = name
        ContentType.objects.clear_cache()

    before = connection.settings_dict["NAME"]
    switch(name)
    try:
        yield
    finally:
        switch(before)


def needs_a_server():
    if connection.vendor == "sqlite":
        pytest.skip("SQLite has neither connections to cut nor locks on rows.")
