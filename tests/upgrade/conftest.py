import pytest
from django.core.management import call_command

from tests.support.databases import connected_to, scratch_database

from .release import RELEASE_1_0


@pytest.fixture
def release():
    """The release to upgrade from. A module or a test may name another."""
    return RELEASE_1_0


@pytest.fixture
def old_database(release, django_db_blocker, tmp_path):
    """The default database is a new one, with the tables as that release made them."""
    with django_db_blocker.unblock(), scratch_database(tmp_path) as name, connected_to(name):
        call_command("migrate", *release.migration, verbosity=0)
        yield
