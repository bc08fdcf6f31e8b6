"""Asking Contentstack: the Management API and backfill, the Delivery API and reconcile."""
