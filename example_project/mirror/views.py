from django.conf import settings
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import render

from .models import Item


def list_entries(request: HttpRequest) -> HttpResponse:
    locale = request.GET.get("locale", "en-us")
    entries = Item.objects.filter(locale=locale).exclude(content_type="").order_by("-pk")[:200]
    context = {"entries": entries, "locale": locale, "locales": settings.CS_WEBHOOKS["LOCALES"]}
    return render(request, "mirror/entries.html", context)


def show_page(request: HttpRequest) -> HttpResponse:
    page = Item.objects.filter(path=request.path).order_by("uid").first()
    if page is None:
        raise Http404
    context = {
        "page": page,
        "locale": page.locale,
        "authors": page.follow("author"),
        "images": page.follow("image"),
    }
    response = render(request, "mirror/page.html", context)
    # For the purge. It names unpublished references too, because they may be published later.
    response["Cache-Tag"] = ",".join(page.list_uids("author") + page.list_uids("image"))
    return response
