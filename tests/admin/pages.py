import re
from html import unescape

LOG = "/admin/cs_webhooks/delivery/"


def text(response, without=None):
    """What the page says, less the markup that matches the pattern `without`."""
    assert response.status_code == 200
    html = response.content.decode()
    if without:
        html = re.sub(without, " ", html)
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def listed(client, query=""):
    return list(client.get(LOG + query).context["cl"].result_list)


def details(client, row):
    return client.get(f"{LOG}{row.pk}/change/")


def act(client, action, rows=None, query=""):
    """Use an action on some rows, or on all that match the query."""
    selected = [row.pk for row in rows] if rows else [0]
    form = {
        "action": action,
        "index": 0,
        "select_across": int(not rows),
        "_selected_action": selected,
    }
    return client.post(LOG + query, form)


def confirm(client, page, choice="all"):
    form = {"confirm": choice}
    for name, value in page.context["fields"]:
        form.setdefault(name, []).append(value)
    return client.post(page.wsgi_request.get_full_path(), form)
