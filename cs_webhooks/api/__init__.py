"""The log over HTTP. A project includes `cs_webhooks.api.urls`."""
