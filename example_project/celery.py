"""With CELERY_BROKER_URL set, start it by: celery -A example_project.celery worker --beat"""

import os

from celery import Celery

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "example_project.settings")
app = Celery("example_project")
app.config_from_object("django.conf:settings", namespace="CELERY")
app.set_default()
