"""Each URL answers with or without its last slash, because a redirect would lose the event."""

from django.urls import path

from .views import WebhookView

app_name = "cs_webhooks"

_view = WebhookView.as_view()

urlpatterns = [
    path("contentstack/", _view, name="receive"),
    path("contentstack/<str:endpoint>/", _view, name="receive"),
    path("contentstack", _view),
    path("contentstack/<str:endpoint>", _view),
]
