"""What an operator sees of the search index's outage."""

import json
from io import StringIO

from django.core.management import CommandError, call_command

from .pages import render_page

RECEIVER = "update_index"


def count_banners():
    return render_page("delivery/").count(f"{RECEIVER} is down")


def ask_status():
    """Return the command's exit status, or 0 if its problems do not name the receiver."""
    output = StringIO()
    try:
        call_command("cs_webhooks_status", "--json", stdout=output, stderr=StringIO())
    except CommandError as error:
        problems = json.loads(output.getvalue())["problems"]
        return error.returncode if RECEIVER in str(problems) else 0
    return 0
