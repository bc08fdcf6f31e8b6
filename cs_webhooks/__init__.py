"""Receive Contentstack's webhooks in Django. docs/architecture.md lists the public names."""
