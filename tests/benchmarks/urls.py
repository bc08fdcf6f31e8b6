from django.conf import settings
from django.urls import include, path

if settings.ROLE == "peers":
    peer = "contentful_webhook_receiver"
    urlpatterns = [path("", include(f"{peer}.urls"))] if peer in settings.INSTALLED_APPS else []
else:
    from django.contrib import admin

    from .yardsticks import views

    urlpatterns = [
        path("floor/", views.floor),
        path("bytes/", views.store_bytes),
        path("drf/", views.HandWritten.as_view()),
        path("", include("cs_webhooks.urls")),
        path("admin/", admin.site.urls),
    ]
