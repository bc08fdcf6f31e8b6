"""Invoke the site through apig-wsgi, once for each body in the arguments.

Lambda freezes a process when it has answered, so this one ends there, without any clean-up.
"""

import os
import sys

from apig_wsgi import make_lambda_handler
from django.core.wsgi import get_wsgi_application

handler = make_lambda_handler(get_wsgi_application())

if __name__ == "__main__":
    from tests.app.receivers import note
    from tests.support.sending import URL, signed

    for body in sys.argv[1:]:
        event = {
            "version": "2.0",
            "rawPath": URL,
            "rawQueryString": "",
            "headers": {"host": "localhost", **signed(body.encode())},
            "requestContext": {
                "http": {
                    "method": "POST",
                    "path": URL,
                    "sourceIp": "127.0.0.1",
                    "protocol": "HTTP/1.1",
                }
            },
            "body": body,
        }
        note("answer", status=handler(event, None)["statusCode"])
    os._exit(0)
