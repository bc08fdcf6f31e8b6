from django.contrib import admin
from django.urls import include, path

urlpatterns = [
    path("admin/", admin.site.urls),
    path("api/", include("cs_webhooks.api.urls")),
    path("webhooks/", include("cs_webhooks.urls")),
]
