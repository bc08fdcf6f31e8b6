import re
from html import unescape
from html.parser import HTMLParser

LOG = "/admin/cs_webhooks/delivery/"
RECEIVERS = "/admin/cs_webhooks/receiver/"
AUDIT = "/admin/cs_webhooks/auditrecord/"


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
    """Send the last form of a confirmation page, with this answer."""
    own = page.content.decode().partition('class="cs-confirm"')[2].partition("cs-buttons")[0]
    hidden = _Buttons(own).data
    assert hidden, "It is no confirmation page."
    return client.post(page.wsgi_request.get_full_path(), {**hidden, "confirm": choice})


def link(page, label):
    """Where the first link with exactly this text leads."""
    links = re.findall(r'(?s)<a [^>]*?href="([^"]*)"[^>]*>(.*?)</a>', page.content.decode())
    return next(unescape(url) for url, inner in links if re.sub("<[^>]*>", "", inner) == label)


class _Buttons(HTMLParser):
    """Each button's label, with the URL and the data that a browser would send for it."""

    def __init__(self, html):
        super().__init__()
        self.found, self.action, self.data, self.button = [], None, {}, None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "form":
            self.action, self.data = given.get("action"), {}
        elif tag == "input" and "name" in given:
            self.data.setdefault(given["name"], []).append(given.get("value", ""))
        elif tag == "button":
            self.button = given

    def handle_data(self, label):
        if button := self.button:
            own = {button["name"]: button["value"]} if "name" in button else {}
            self.found.append((label, button.get("formaction", self.action), {**self.data, **own}))
        self.button = None


def buttons(page):
    own = page.content.decode().partition('id="content"')[2]
    return [label for label, _, _ in _Buttons(own).found]


def press(client, page, label, receiver=None, **typed):
    """Press the first such button, or that of this receiver, and follow any redirect."""
    url, data = next(
        (url, data)
        for text, url, data in _Buttons(page.content.decode()).found
        if text == label and (not receiver or receiver in str((url, data)))
    )
    return client.post(url or page.wsgi_request.get_full_path(), {**data, **typed}, follow=True)
