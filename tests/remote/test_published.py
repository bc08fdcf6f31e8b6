"""Against scripted answers, written without the fake stack."""

import pytest

from cs_webhooks.exceptions import Postpone
from cs_webhooks.published import get_published
from cs_webhooks.remote.http import RemoteError
from cs_webhooks.testing import build_payload
from tests.support.contentstack import Contentstack
from tests.support.sending import STACK, send

pytestmark = pytest.mark.django_db

TOKEN = "cs-delivery-token-of-the-tests"
ABSENT = (422, {"error_code": 141, "errors": {"uid": ["is not valid."]}}, {})


def present(version=1, key="entry", **more):
    return 200, {key: {"uid": "a", "_version": version, **more}}, {}


@pytest.fixture(autouse=True)
def use_api(configure, contentstack):
    def use_api(**more):
        settings = {"DELIVERY_TOKENS": {"production": TOKEN}, "STACK_API_KEYS": [STACK]}
        configure(**{**settings, "DELIVERY_API_URL": contentstack.url, **more})

    use_api()
    return use_api


@pytest.fixture
def ask(contentstack):
    """The result, or else the seconds by which the call is postponed."""

    def ask(delivery, *answers, **options):
        contentstack.script = list(answers)
        try:
            return get_published(delivery, **options)
        except Postpone as postponed:
            return postponed.seconds

    return ask


def test_it_asks_for_the_events_place_and_gets_past_the_cache(ask, contentstack):
    delivery = send(uid="a", locale="fr-fr", version=3)
    options = {"include": ["author", "tags"], "include_fallback": True}
    assert ask(delivery, present(3, title="Tarte"), **options)["title"] == "Tarte"
    ask(delivery, present(3))
    (path, query, headers), (_, again, _) = contentstack.requests
    assert path == "/v3/content_types/blog_post/entries/a"
    assert query.pop("cb") != again["cb"]
    place = {"environment": "production", "locale": "fr-fr"}
    assert query == {**place, "include[]": "tags", "include_fallback": "true"}
    assert (headers["api_key"], headers["access_token"], headers["branch"]) == (STACK, TOKEN, None)


def test_an_asset_has_its_own_path_and_its_own_absence(ask, contentstack):
    assert ask(send("asset_published", uid="a"), present(key="asset"))["uid"] == "a"
    assert ask(send("asset_deleted", uid="a"), (404, {"error_code": 145}, {})) is None
    assert {path for path, _, _ in contentstack.requests} == {"/v3/assets/a"}


@pytest.mark.parametrize(
    ("kind", "answer"),
    [
        ("entry_published", present(1)),
        ("entry_published", present(3)),
        ("entry_published", ABSENT),
        ("entry_unpublished", present(2)),
        ("entry_deleted", present(2)),
    ],
)
def test_it_postpones_for_longer_each_time_and_then_trusts_the_api(ask, advance, kind, answer):
    delivery, waits = send(kind, version=2), []
    while isinstance(result := ask(delivery, answer), float | int):
        waits.append(result)
        advance(result)
    assert (waits[0], max(waits), round(sum(waits), -1)) == (2, 60, 300)
    assert result == answer[1].get("entry")


@pytest.mark.parametrize(
    ("later", "options", "answer", "explained"),
    [
        ("entry_unpublished", {}, ABSENT, True),
        ("entry_deleted", {}, ABSENT, True),
        ("entry_published", {"version": 3}, present(3), True),
        ("entry_published", {"version": 3}, present(1), False),
        ("entry_unpublished", {"locale": "fr-fr"}, ABSENT, False),
        ("entry_unpublished", {"environment": "staging"}, ABSENT, False),
        ("entry_unpublished", {"uid": "another"}, ABSENT, False),
    ],
)
def test_a_later_delivery_may_explain_the_answer(ask, later, options, answer, explained):
    delivery = send(version=2)
    send(later, **options)
    assert ask(delivery, answer) == (answer[1].get("entry") if explained else 2)


def test_an_earlier_delivery_explains_nothing(ask):
    send("entry_unpublished")
    assert ask(send(), ABSENT) == 2


def test_it_compares_only_where_the_event_has_something_to_say(ask, use_api):
    use_api(MASTER_LOCALE="en-us")
    assert ask(send(), ABSENT, locale="fr-fr") is None
    assert ask(send("entry_updated", version=9), present(1))["_version"] == 1
    assert ask(send("entry_deleted", locale="de-de"), present(), locale="fr-fr")["uid"] == "a"
    assert ask(send("entry_deleted", locale="en-us"), present(), locale="fr-fr") == 2


def test_a_fallback_is_not_taken_for_a_stale_copy(ask):
    fallback = present(locale="en-us", publish_details={"locale": "en-us"})
    unlocalised = present(locale="en-us", publish_details={"locale": "fr-fr"})
    unpublish = send("entry_unpublished", locale="fr-fr")
    assert (ask(unpublish, fallback)["uid"], ask(unpublish, unlocalised)) == ("a", 2)
    assert ask(send("entry_deleted", locale="fr-fr"), unlocalised)["uid"] == "a"


@pytest.mark.parametrize(
    ("setting", "named", "asked", "result"),
    [
        (None, "redesign", "redesign", 2),
        ("live", None, "live", 2),
        ("live", "release_42", "live", 2),
        ("live", "redesign", "live", None),
    ],
)
def test_the_branch_is_the_settings_or_else_the_events(
    ask, use_api, contentstack, setting, named, asked, result
):
    use_api(BRANCH=setting)
    payload = build_payload("entry_published", branch=named)
    if named == "release_42":
        payload["data"]["branch"]["alias"] = [{"uid": "live"}]
    assert ask(send(payload), ABSENT) == result
    assert contentstack.requests[0][2]["branch"] == asked


def test_an_ambiguous_place_is_an_error_that_says_so(ask, use_api, contentstack):
    assert ask(send("entry_deleted"), ABSENT) is None
    use_api(DELIVERY_TOKENS={"production": TOKEN, "staging": "another-token"})
    with pytest.raises(ValueError, match=r"environment is ambiguous.*production, staging"):
        ask(send("entry_deleted"))
    payload = build_payload("entry_published")
    payload["data"]["locales"] = [{"code": "fr-fr"}]
    with pytest.raises(ValueError, match=r"locale is ambiguous.*Pass locale="):
        ask(send(payload))
    assert ask(send("entry_deleted"), ABSENT, environment="staging") is None
    assert contentstack.requests[-1][2]["access_token"] == "another-token"


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((401, {"error_message": f"{TOKEN} is wrong"}, {}), "HTTP 401.*Check DELIVERY_TOKENS"),
        ((412, {"error_code": 109}, {}), "HTTP 412"),
        ((422, {"error_code": 118, "errors": {"uid": ["x"]}}, {}), "HTTP 422"),
        ((422, {"error_code": 141, "errors": {"environment": ["x"]}}, {}), "HTTP 422"),
        ((404, {"error_code": 145}, {}), "HTTP 404"),
        ((404, b"<html>", {}), "HTTP 404"),
        ((200, {"entry": None}, {}), "Check DELIVERY_API_URL"),
        ((200, b'{"entry": {', {"Content-Length": 99}), "cut off"),
        ((503, b"", {"Retry-After": "100"}), "failed 2 times: HTTP 503"),
    ],
)
def test_only_the_apis_own_not_published_gives_none(ask, pauses, answer, words):
    with pytest.raises(RemoteError, match=words) as error:
        ask(send("entry_unpublished"), answer, answer)
    assert (TOKEN in str(error.value), sum(pauses) <= 1) == (False, True)
    # Error reports show each frame's variables.
    ours = [entry.locals for entry in error.traceback if "tests" not in entry.path.parts]
    assert (len(ours) > 1, TOKEN in str(ours)) == (True, False)


def test_a_rate_limit_postpones_the_call_instead_of_holding_its_thread(ask, pauses):
    limited = (429, {}, {"Retry-After": "45"})
    assert (ask(send(), limited, limited), pauses) == (45, [1])
    assert ask(send(), limited, present())["uid"] == "a"


def test_the_token_does_not_follow_a_redirect(ask):
    elsewhere = Contentstack()
    with pytest.raises(RemoteError, match="Redirects are not followed"):
        ask(send(), (307, b"", {"Location": elsewhere.url}))
    elsewhere.close()
    assert elsewhere.requests == []


def test_a_uid_stays_one_path_segment(ask, contentstack):
    ask(send(uid="../../a?b#c d", content_type="x/y"), present())
    [(path, _, _)] = contentstack.requests
    assert path == "/v3/content_types/x%2Fy/entries/..%2F..%2Fa%3Fb%23c%20d"
    with pytest.raises(ValueError, match="cannot be a uid"):
        ask(send(uid=".."))


@pytest.mark.parametrize(
    ("values", "event", "words"),
    [
        ({"DELIVERY_TOKENS": {}}, {}, "needs DELIVERY_TOKENS"),
        ({"STACK_API_KEYS": []}, {}, "needs STACK_API_KEYS"),
        ({}, {"environment": "staging"}, "no token for the environment 'staging'"),
        ({"STACK_API_KEYS": [STACK, "second"]}, {"api_key": "second"}, "from another stack"),
        ({}, {"event": "release_deployed"}, "entry or an asset, not release_deployed"),
    ],
)
def test_what_cannot_be_asked_gets_a_clear_error(ask, use_api, contentstack, values, event, words):
    use_api(**values)
    with pytest.raises((RemoteError, ValueError), match=words):
        ask(send(**event))
    assert contentstack.requests == []
