"""What the user of a request may see and do."""

from typing import Any

from django.contrib import admin
from django.db.models import Model
from django.http import HttpRequest


def has_permission(request: HttpRequest, action: str, model_name: str = "delivery") -> bool:
    """Whether the user has the permission `cs_webhooks.<action>_<model_name>`."""
    user: Any = request.user
    return bool(user.has_perm(f"cs_webhooks.{action}_{model_name}"))


def can_view(site: admin.AdminSite, request: HttpRequest, model: type[Model]) -> bool:
    """Whether the user can open a model's page. A project's own site may lack some pages."""
    return site.is_registered(model) and site.get_model_admin(model).has_view_permission(request)
