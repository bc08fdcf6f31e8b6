"""The gated site, with one more receiver that retries and one that has a delay."""

from cs_webhooks import signals
from tests.deployments.site.gated_urls import urlpatterns, use_service

__all__ = ["urlpatterns"]


def withdraw(event, **kwargs):
    use_service(event)


def forget(event, **kwargs):
    use_service(event)


signals.entry_unpublished.connect(withdraw)
signals.entry_deleted.connect(forget, delay=4)
