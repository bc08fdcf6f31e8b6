from django.contrib import admin
from django.urls import include, path

from .mirror.views import published_entries

urlpatterns = [
    path("", published_entries),
    path("admin/", admin.site.urls),
    path("webhooks/", include("cs_webhooks.urls")),
]
