from django.conf import settings
from django.urls import include, path

if settings.ROLE == "peers":
    urlpatterns = [path("", include("contentful_webhook_receiver.urls"))]
else:
    from django.contrib import admin

    from .yardsticks import views

    urlpatterns = [
        path("floor/", views.floor),
        path("drf/", views.HandWritten.as_view()),
        path("", include("cs_webhooks.urls")),
        path("admin/", admin.site.urls),
    ]
