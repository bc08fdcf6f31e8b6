import pytest
from django.core.management import call_command

from tests.support.databases import connected_to, scratch_database

from . import release


@pytest.fixture
def old_database(django_db_blocker, tmp_path):
    """The default database is a new one, with the tables as 1.0.0 made them."""
    with django_db_blocker.unblock(), scratch_database(tmp_path) as name, connected_to(name):
        call_command("migrate", *release.MIGRATION, verbosity=0)
        yield
