"""Contentstack's Management API: the webhook's state, and the events that never arrived."""
