import io
import os
from wsgiref.util import setup_testing_defaults

from django.core.mail import EmailMessage
from django.core.mail.backends import locmem
from django.core.wsgi import get_wsgi_application

application = get_wsgi_application()

if "TEST_LOCMEM_MAIL" in os.environ:
    # It makes `mail.outbox`, as Django's test runner does.
    locmem.EmailBackend().send_messages([EmailMessage("Started", to=["ada@example.com"])])

if "TEST_WARM_UP" in os.environ:
    # A request before the fork, so that each worker inherits a dispatcher without its threads.
    environ = {"wsgi.input": io.BytesIO()}
    setup_testing_defaults(environ)
    application(environ, lambda *arguments: None).close()

if "TEST_UWSGI_WITHOUT_THREADS" in os.environ:
    import uwsgi

    # What uWSGI before 2.0.27 reports by default. Later ones cannot switch threads off.
    uwsgi.has_threads = 0
