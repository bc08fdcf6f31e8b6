"""Real bodies name their branch, leave it out, or name the one behind an alias."""

import pytest

from cs_webhooks.models import Delivery
from cs_webhooks.testing import build_payload
from tests.support.running import command
from tests.support.sending import send

from .syncing import arrived, item, made, page

pytestmark = [pytest.mark.django_db, pytest.mark.usefixtures("use_api")]

UNPUBLISHED = "entry_unpublished"
ALIASED = {"uid": "release_42", "alias": [{"uid": "live"}]}


@pytest.mark.parametrize("evidence", ["the entry", "another entry", "a pruned row"])
@pytest.mark.parametrize(
    ("setting", "written"),
    [
        (None, None),
        (None, {"uid": "main"}),
        ("main", None),
        ("redesign", {"uid": "redesign"}),
        ("live", ALIASED),
    ],
)
def test_it_lands_on_the_resource_of_a_webhook(
    use_api, reconcile, connect, evidence, setting, written
):
    def webhook(uid):
        payload = build_payload("entry_published", uid=uid, branch=None)
        payload["data"].update({"branch": written} if written else {})
        return arrived(90, payload)

    use_api(BRANCH=setting)
    webhook("a" if evidence == "the entry" else "b")
    send(uid="a", branch="unrelated")
    if evidence == "a pruned row":
        reconcile(page(item(90, uid="b")))
        command("prune", "--days=0")
    spy = connect(UNPUBLISHED, branch=setting or "main", environment="production")
    reconcile(page(item(60, UNPUBLISHED)))
    assert [call["delivery"].resource for call in spy.calls] == [webhook("a").resource]


def test_an_entry_keeps_the_spelling_of_its_own_webhooks(reconcile):
    rows = [arrived(90, uid="a", branch=None), arrived(80, uid="b", branch="main")]
    reconcile(page(item(60, UNPUBLISHED, "a"), item(50, UNPUBLISHED, "b")))
    stored = Delivery.objects.filter(origin="sync").order_by("pk")
    assert [row.resource for row in stored] == [row.resource for row in rows]


def through_the_alias(uid):
    payload = build_payload("entry_published", uid=uid)
    payload["data"]["branch"] = ALIASED
    return arrived(90, payload)


def test_a_first_load_under_an_alias_still_counts_once_webhooks_name_the_branch(use_api, reconcile):
    use_api(BRANCH="live")
    a, b, gone = (item(900, uid=uid) for uid in ("a", "b", "gone"))
    reconcile("--all", page(a, b, gone))
    command("prune", "--days=0")
    through_the_alias("c")
    reconcile("--all", page(a, b, item(90, uid="c")))
    assert made() == ["unpublish gone en-us"]


def test_all_remembers_the_branch_behind_an_alias_for_when_the_log_is_pruned(
    use_api, reconcile, contentstack
):
    use_api(BRANCH="live")
    reconcile(page(token="first"))
    through_the_alias("a")
    reconcile("--all", page(item(90), token="second"))
    command("prune", "--days=0")
    reconcile(page(item(90)))
    assert (made(), contentstack.requests[0][1]["sync_token"]) == ([], "first")
