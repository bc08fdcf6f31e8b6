import os
import threading

from django.contrib.auth.decorators import login_not_required
from django.http import JsonResponse
from django.urls import path

from tests.app.urls import urlpatterns as usual


@login_not_required
def home(request):
    """A page that has nothing to do with webhooks or the database."""
    return JsonResponse({"pid": os.getpid(), "threads": [t.name for t in threading.enumerate()]})


urlpatterns = [*usual, path("", home)]
