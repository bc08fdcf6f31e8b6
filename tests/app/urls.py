from importlib.util import find_spec

from django.contrib import admin
from django.urls import include, path

urlpatterns = [
    path("admin/", admin.site.urls),
    path("webhooks/", include("cs_webhooks.urls")),
]
# The upgrade tests run this site on 1.2.0 too, which has no API.
if find_spec("cs_webhooks.api"):
    urlpatterns.insert(1, path("api/", include("cs_webhooks.api.urls")))
