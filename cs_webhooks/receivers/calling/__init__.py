"""Runs the project's code as a view would be run, and keeps each call apart from the next."""
