import pytest


@pytest.fixture
def admin(client, member):
    """A client that is logged in as a superuser, who is its `user`."""
    client.user = member()
    client.force_login(client.user)
    return client
