from django.contrib import admin
from django.urls import include, path, re_path

from .mirror.views import list_entries, show_page

urlpatterns = [
    path("", list_entries),
    path("admin/", admin.site.urls),
    path("webhooks/", include("cs_webhooks.urls")),
    re_path(r"^[a-z]{2}-[a-z]{2}/", show_page),
]
