from django.conf import settings
from django.test import override_settings

from .basics import command


def reconcile(port, flag):
    """Returns the seconds that it took."""
    stack = {"STACK_API_KEYS": ["blt_bench"], "DELIVERY_TOKENS": {"production": "for the bench"}}
    stack["DELIVERY_API_URL"] = f"http://127.0.0.1:{port}"
    with override_settings(CS_WEBHOOKS={**settings.CS_WEBHOOKS, **stack}):
        return command("cs_webhooks_reconcile", flag)
