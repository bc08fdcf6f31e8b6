from django.http import HttpResponse


def rebuild_the_response(get_response):
    """As minifiers and envelopes do. The view's own response is never closed."""

    def middleware(request):
        old = get_response(request)
        return HttpResponse(old.content, status=old.status_code, headers=old.headers)

    return middleware
