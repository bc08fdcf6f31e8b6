"""What the log says to "is my change live?": versions, the outcome, and each environment."""

import pytest
from django.utils.timezone import localtime

from cs_webhooks.events.types import TYPES
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Call, Delivery
from cs_webhooks.testing import advance, build_payload
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago
from tests.support.sending import post, send

from .pages import LOG, details, link, text

pytestmark = pytest.mark.django_db


def outcome(client, row):
    return details(client, row).context["outcome_text"]


def section(page, heading, next_heading):
    return text(page).partition(heading)[2].partition(next_heading)[0]


def states(client, row):
    return section(details(client, row), "Handled by every matching receiver?", "Attempts").strip()


@pytest.mark.parametrize("stored_before_the_column", [False, True])
def test_the_list_the_summary_and_the_history_show_the_version(admin, stored_before_the_column):
    send(version=6)
    row = send(version=7)
    if stored_before_the_column:
        Delivery.objects.update(version=None, content_path=None)
    assert "Hello, world version 7" in text(admin.get(LOG))
    page = details(admin, row)
    assert "Version 7" in section(page, "Summary", "Uid")
    assert "version 6" in section(page, "Latest deliveries", "Request details")


@pytest.mark.parametrize("version", [None, "seven", 10**30, [7]])
def test_an_odd_version_breaks_no_page(admin, version):
    row = send(fields={"_version": version})
    assert "was published to production." in outcome(admin, row)
    assert admin.get(f"{LOG}?uid={row.uid}").status_code == 200


def test_an_old_row_whose_body_cannot_be_read_shows_no_version(admin):
    row = send()
    Delivery.objects.update(version=None, body=b"{")
    assert outcome(admin, row).startswith("The entry was published to production.")
    assert "version 1" not in text(admin.get(LOG))


def test_the_outcome_says_how_often_it_failed_when_it_tries_again_and_what_is_left(
    admin, connect, configure
):
    configure(RETRY_DELAYS=[10, 600, 600, 600])
    connect(errors=[ValueError()] * 2, dispatch_uid="shop.update_index")
    row = send(version=7)
    advance(15)
    sentence = outcome(admin, row)
    assert sentence.startswith(
        "Version 7 was published to production. update_index has failed twice, and tries again "
    )
    assert sentence.endswith(f"at {localtime(Call.objects.get().due_at):%R}. It has 3 tries left.")


def test_tries_left_follow_the_receivers_own_delays(admin, connect):
    connect(errors=[ValueError()], retry_delays=[600])
    assert outcome(admin, send()).endswith("It has 1 try left.")


def test_the_outcome_names_failures_first_and_counts_the_rest(admin, connect):
    connect(dispatch_uid="shop.mail")
    for name in "abc":
        connect(delay=600, dispatch_uid=f"shop.{name}")
    connect(errors=[DoNotRetry()], dispatch_uid="shop.index")
    sentence = outcome(admin, send())
    assert (
        "production. index has failed once, and will not try again by itself. a has a delay"
        in sentence
    )
    assert sentence.endswith("1 more receiver has not handled it. 1 other receiver has handled it.")


def test_the_outcome_of_a_delivery_that_has_no_call_to_tell_of(admin, connect):
    assert outcome(admin, send(uid="a")).endswith("No receiver matched, so nothing ran.")
    connect()
    assert outcome(admin, send()).endswith("Every matching receiver has handled it.")
    assert outcome(admin, send()).endswith("so no receiver ran again.")
    post(b"{}", {})
    assert outcome(admin, Delivery.objects.latest("pk")).startswith("The request was rejected")


@pytest.mark.slow
def test_every_event_type_has_a_sentence(admin):
    for event_type in [*TYPES, "unknown_event"]:
        sentence = outcome(admin, DeliveryFactory(event_type=event_type))
        assert sentence[0].isupper(), event_type
        assert "%" not in sentence, event_type


def test_a_publish_that_failed_in_contentstack_says_so(admin):
    row = send("entry_publish_failed", version=7)
    assert "publish failed in Contentstack" in text(admin.get(LOG))
    assert outcome(admin, row).startswith("Contentstack failed to publish version 7 to production.")


def test_the_answer_and_the_receivers_outcome_are_two_labelled_things(admin, connect):
    connect(errors=[DoNotRetry()])
    row = send()
    assert "Answer to Contentstack HTTP 200 Receivers' outcome Failed" in text(details(admin, row))
    assert "Answer to Contentstack Receivers' outcome" in text(admin.get(LOG))


def test_each_environment_and_locale_shows_its_last_event_and_whether_it_was_handled(
    admin, connect
):
    errors = [None, None, None, None, DoNotRetry()]
    connect("entry_published entry_unpublished", errors=errors, dispatch_uid="shop.index")
    send(version=1), send(version=2), send(locale="fr", version=3)
    send("entry_unpublished", locale="fr", version=3)
    row = send(environment="staging", version=4)
    send("entry_updated", version=5), send(uid="other", version=9)
    first = row.pk - 3
    expected = (
        f"production en-us Version 2 was published to production. #{first} , just now Yes Succeeded"
        f" production fr Version 3 was unpublished from production. #{first + 2} , just now Yes"
        f" Succeeded staging en-us Version 4 was published to staging. #{row.pk} , just now No"
        " index Failed"
    )
    assert states(admin, row).startswith(expected)
    history = link(details(admin, row), "History of this resource")
    for url in (history, f"{LOG}?q={row.uid}"):
        assert expected in text(admin.get(url))


def test_a_failed_publish_shows_the_version_that_is_still_live(admin):
    send(version=6)
    shown = states(admin, send("entry_publish_failed", version=7))
    assert "failed to publish version 7" in shown
    assert "Before that: Version 6 was published to production." in shown


def test_a_delete_is_the_last_event_in_every_environment_of_its_locale(admin):
    send(), send(environment="staging")
    assert states(admin, send("entry_deleted")).count("The entry was deleted.") == 2


def test_the_last_event_is_the_latest_in_time_though_another_was_stored_after_it(admin):
    row = send(version=7)
    DeliveryFactory(payload=build_payload("entry_published", version=6), received_at=ago(hours=1))
    assert "Version 7 was published" in states(admin, row)


def test_a_publish_is_compared_with_the_previous_publish_to_its_environment(admin):
    def publish(environment, price):
        return send(environment=environment, concise=False, fields={"price": price})

    publish("production", 3)
    first_on_staging = publish("staging", 4)
    send("entry_updated", concise=False, fields={"price": 4})
    changes = section(details(admin, publish("production", 4)), "What changed", "Latest deliveries")
    assert "previous publish to production" in changes
    assert "price 3 4" in changes
    assert "What changed" not in text(details(admin, first_on_staging))
