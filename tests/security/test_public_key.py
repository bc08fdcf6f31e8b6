import pytest

from cs_webhooks.common import throttle
from cs_webhooks.security import public_key
from tests.support.running import wait_for
from tests.support.sending import STACK, body_of, post

from .keys import KEY, OTHER_KEY, certified, pem

pytestmark = pytest.mark.django_db

FAULTS = {
    "500": (500, b"", {}),
    "hang": "hang",
    "html": (200, b"<html>Maintenance</html>", {}),
    "no key": (200, {"signing-key": "none"}, {}),
    "list": (200, [], {}),
    "too long": (200, {"signing-key": pem(OTHER_KEY), "more": " " * 100_000}, {}),
    "trickle": "trickle",
    "redirect": (302, b"", {"Location": "/keys"}),
}


@pytest.fixture(autouse=True)
def later(configure, contentstack, monkeypatch):
    contentstack.key = pem()
    configure(
        hmac=False,
        VERIFY_CERTIFICATE=True,
        STACK_API_KEYS=[STACK],
        PUBLIC_KEY_URL=f"{contentstack.url}/keys",
    )
    offsets = []
    # However busy the machine is, no fetch times out and no time passes unless a test says so.
    monkeypatch.setattr(public_key, "TIMEOUT", 60)
    for module in (public_key, throttle):
        monkeypatch.setattr(module, "monotonic", lambda: sum(offsets))
    return offsets.append


def status(key=KEY):
    body = body_of()
    return post(body, certified(body, key)).status_code


@pytest.fixture(params=FAULTS)
def status_during_a_fault(request, contentstack, monkeypatch):
    def status_during_a_fault():
        contentstack.script = [FAULTS[request.param]]
        with monkeypatch.context() as patch:
            if request.param in ("hang", "trickle"):
                patch.setattr(public_key, "TIMEOUT", 0.2)
            answer = status()
        # The fetch may have given up before the server had read its request.
        wait_for(lambda: not contentstack.script)
        return answer

    return status_during_a_fault


def test_the_key_is_fetched_once_and_only_for_a_signature(contentstack):
    assert (post(body_of(), {}).status_code, contentstack.requests) == (401, [])
    assert [status(), status(), status()] == [200, 200, 200]
    assert len(contentstack.requests) == 1


def test_a_rotated_key_is_picked_up_and_the_old_one_dropped(contentstack):
    assert status() == 200
    contentstack.key = pem(OTHER_KEY)
    assert (status(OTHER_KEY), status(KEY)) == (200, 401)


def test_bad_signatures_refresh_it_once_a_minute(contentstack, later):
    assert {status(OTHER_KEY) for _ in range(10)} == {401}
    assert len(contentstack.requests) == 2
    later(61)
    assert {status(OTHER_KEY) for _ in range(10)} == {401}
    assert len(contentstack.requests) == 3


def test_a_withdrawn_key_expires(contentstack, later):
    assert status() == 200
    contentstack.key = pem(OTHER_KEY)
    later(3601)
    assert status() == 401


def test_with_no_key_the_answer_is_503_until_a_fetch_works(status_during_a_fault):
    assert (status_during_a_fault(), status()) == (503, 200)


def test_the_last_good_key_outlasts_a_failed_fetch(contentstack, later, status_during_a_fault):
    assert status() == 200
    later(3601)
    assert (status_during_a_fault(), status(OTHER_KEY), status()) == (200, 401, 200)
    assert len(contentstack.requests) == 2


def test_strangers_cannot_make_it_hammer_a_failing_server(contentstack):
    contentstack.script = [FAULTS["500"]] * 20
    assert {status() for _ in range(20)} == {503}
    assert len(contentstack.requests) == 5
