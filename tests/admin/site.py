"""A host project's own parts: a strict CSP, an admin site with only the log, and a replica."""

from django.contrib.admin import AdminSite
from django.urls import include, path

from cs_webhooks.admin import DeliveryAdmin, ReceiverAdmin
from cs_webhooks.models import Delivery, Receiver

only_log, only_receivers = AdminSite(name="ops"), AdminSite(name="odd")
only_log.register(Delivery, DeliveryAdmin)
only_receivers.register(Receiver, ReceiverAdmin)

urlpatterns = [
    path("ops/", only_log.urls),
    path("odd/", only_receivers.urls),
    path("webhooks/", include("cs_webhooks.urls")),
]


def strict_csp(get_response):
    def middleware(request):
        response = get_response(request)
        policy = "default-src 'self'; base-uri 'none'; form-action 'self'; object-src 'none'"
        response["Content-Security-Policy"] = policy
        return response

    return middleware


class Replica:
    """There is no such database, so any read from it raises."""

    def db_for_read(self, model, **hints):
        return "replica" if model._meta.app_label == "cs_webhooks" else None

    def db_for_write(self, model, **hints):
        return "default"
