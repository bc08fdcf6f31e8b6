from django.http import HttpRequest, HttpResponse
from django.shortcuts import render

from .models import PublishedEntry


def published_entries(request: HttpRequest) -> HttpResponse:
    entries = PublishedEntry.objects.order_by("-updated_at")[:200]
    return render(request, "mirror/entries.html", {"entries": entries})
