"""Receive Contentstack's webhooks in Django. docs/reference/public-api.md lists what is public."""
