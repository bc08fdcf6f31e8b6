import pytest
from django.test import TestCase

from cs_webhooks.published import get_published
from cs_webhooks.testing import fake_stack
from tests.settings import NOWHERE
from tests.support.ports import is_listening
from tests.support.running import command, fresh, statuses

pytestmark = pytest.mark.django_db


@pytest.fixture
def titles(connect):
    """What a receiver of every event has got from `get_published`."""
    titles = []

    def receiver(delivery, **kwargs):
        titles.append((get_published(delivery) or {}).get("title"))

    connect("event_received", receiver)
    return titles


class InATestCase(TestCase):
    def test_it_points_the_settings_at_itself_for_as_long_as_it_lasts(self):
        from django.conf import settings

        with fake_stack(concise=True) as stack:
            port = int(settings.CS_WEBHOOKS["DELIVERY_API_URL"].rpartition(":")[2])
            delivery = stack.publish("a", title="Tart", fields={"price": 4})
            assert ("price" in delivery.event.subject, get_published(delivery)["price"]) == (0, 4)
        assert settings.CS_WEBHOOKS["DELIVERY_API_URL"] == NOWHERE["DELIVERY_API_URL"]
        assert not is_listening(port)


def test_it_takes_an_endpoints_own_names_and_needs_no_secret(settings, titles):
    shop = {**NOWHERE, "DELIVERY_TOKENS": {"live": "real"}, "STACK_API_KEYS": ["blt_shop"]}
    settings.CS_WEBHOOKS = {"ENDPOINTS": {"shop": {**shop, "MASTER_LOCALE": "de", "BRANCH": "v2"}}}
    with fake_stack(endpoint="shop") as stack:
        event = stack.publish("a", title="Torte").event
    place = (event.api_key, event.environment, event.locale, event.branch)
    assert (place, titles) == (("blt_shop", "live", "de", "v2"), ["Torte"])


def test_versions_rollbacks_assets_and_deletes(stack, titles):
    stack.publish("a", title="One"), stack.publish("a", title="Two"), stack.publish("a", version=1)
    stack.publish("a", title="Un", locale="fr-fr"), stack.publish("a", title="Eins", locale="de")
    assert stack.publish("logo", title="logo.png", asset=True).event_type == "asset_published"
    stack.delete("a", locale="de"), stack.unpublish("logo")
    assert titles == ["One", "Two", "One", "Un", "Eins", "logo.png", None, None]
    assert set(stack.published()) == {("a", "en-us"), ("a", "fr-fr")}
    stack.delete("a")
    assert stack.published() == {}


def test_a_lagging_cdn_postpones_the_calls_until_it_catches_up(stack, titles):
    stack.publish("a", title="Old")
    stack.lag()
    delivery = stack.publish("a", title="New")
    stack.publish("a", title="Nouveau", locale="fr-fr")
    assert (delivery.status, delivery.reason, titles) == ("pending", "postponed", ["Old"])
    stack.catch_up()
    assert (titles, fresh(delivery).attempt_count) == (["Old", "New", "Nouveau"], 1)


def test_catching_up_runs_delayed_calls_and_raises_their_errors(stack, connect):
    connect(delay=60, errors=[KeyError("mine")])
    stack.publish("a")
    with pytest.raises(KeyError, match="mine"):
        stack.catch_up()


def test_a_dropped_webhook_can_come_late_and_twice(stack, titles):
    assert (stack.publish("a", webhook=False), statuses()) == (None, [])
    stack.send(stack.dropped[0]), stack.send(stack.dropped[0])
    assert statuses() == ["succeeded", "duplicate"]


def test_reconcile_reads_all_its_pages(stack):
    for number in range(205):
        stack.publish(f"e{number}", webhook=False)
    assert "205 stored" in command("reconcile", "--all", "--grace=0", "--dry-run")


def test_mistakes_get_a_clear_error(stack):
    with pytest.raises(ValueError, match="no environment 'staging'"):
        stack.publish("a", environment="staging")
    with pytest.raises(ValueError, match="has 0 versions"):
        stack.publish("a", version=2)
    with pytest.raises(ValueError, match="no endpoint 'shop'"), fake_stack(endpoint="shop"):
        pass


def test_a_locale_falls_back_along_its_chain():
    with fake_stack(locales={"en-us": None, "fr-fr": "en-us", "fr-ca": "fr-fr"}) as stack:
        stack.publish("a", title="Tart")
        delivery = stack.publish("a", title="Tarte", locale="fr-fr")
        assert get_published(delivery, locale="fr-ca") is None
        assert get_published(delivery, locale="fr-ca", include_fallback=True)["title"] == "Tarte"
        stack.unpublish("a", locale="fr-fr")
        shown = stack.published(include_fallback=True)
        assert set(stack.published()) == {("a", "en-us")}
    assert {locale: entry["title"] for (_, locale), entry in shown.items()} == dict.fromkeys(
        ["en-us", "fr-fr", "fr-ca"], "Tart"
    )


def test_a_variant_is_laid_over_its_entry(stack):
    stack.publish("a", title="Tart", fields={"price": 4})
    event = stack.publish("a", fields={"price": 3}, variant="members").event
    [entry] = stack.published(variant="members").values()
    assert (event.type, event.variant_uid) == ("entry_variant_published", "members")
    assert (entry["title"], entry["price"]) == ("Tart", 3)
    assert stack.delete("a", variant="members").event_type == "entry_variant_deleted"
    assert (stack.published(variant="members"), stack.published()["a", "en-us"]["price"]) == ({}, 4)


def test_deleting_a_content_type_takes_only_its_entries_offline(stack):
    stack.publish("a", content_type="recipe")
    stack.publish("b")
    event = stack.delete_content_type("recipe").event
    assert (event.type, event.uid) == ("content_type_deleted", "recipe")
    assert set(stack.published()) == {("b", "en-us")}


def test_an_alias_names_one_branch_at_a_time():
    with fake_stack(alias="live") as stack:
        first = stack.publish("a", title="Old")
        stack.create_branch("redesign")
        event = stack.publish("a", title="New", branch="redesign").event
        assert (first.event.branch_aliases, event.branch_aliases) == (("live",), ())
        assert get_published(first)["title"] == "Old"
        stack.move_alias("redesign")
        assert get_published(stack.publish("a", fields={"price": 4}))["title"] == "New"
        assert stack.published(branch="main")["a", "en-us"]["title"] == "Old"


def test_mistakes_with_branches_locales_and_variants_get_a_clear_error(stack):
    with pytest.raises(ValueError, match="no alias"):
        stack.move_alias("main")
    with pytest.raises(ValueError, match="no branch 'mian'"):
        stack.publish("a", branch="mian")
    with pytest.raises(ValueError, match="already has"):
        stack.create_branch("main")
    with pytest.raises(ValueError, match="only an entry has variants"):
        stack.publish("logo", asset=True, variant="members")
    with (
        pytest.raises(ValueError, match="does not list"),
        fake_stack(locales={"en": None, "a": "b"}),
    ):
        pass
    with pytest.raises(ValueError, match="a list or a dict"), fake_stack(locales="en-us"):
        pass
