"""Fallback locales, variants and chosen fields in `get_published`."""

import pytest
from django.core import checks

from cs_webhooks import published
from cs_webhooks.events.encoding import timestamp
from cs_webhooks.exceptions import Postpone
from cs_webhooks.published import get_published
from cs_webhooks.remote.http import RemoteError
from cs_webhooks.testing import build_payload, fake_stack
from tests.support.running import ago, command
from tests.support.sending import send

pytestmark = pytest.mark.django_db

LOCALES = {"en-us": None, "fr-fr": "en-us", "fr-ca": "fr-fr", "de-de": "en-us"}


@pytest.fixture
def stack(db):
    with fake_stack(locales=LOCALES, concise=True) as stack:
        yield stack


def titles(delivery, **query):
    entries = published.get_published_by_locale(delivery, **query)
    return {locale: entry and entry["title"] for locale, entry in entries.items()}


def test_an_event_concerns_its_own_locale_and_a_master_delete_all(stack):
    assert titles(stack.publish("a", title="Tart")) == {"en-us": "Tart"}
    assert titles(stack.delete("a", locale="fr-fr")) == {"fr-fr": None}
    assert titles(stack.delete("a")) == dict.fromkeys(LOCALES)


def test_with_fallbacks_an_event_concerns_the_locales_that_fall_back_on_it(stack):
    fallback = {"include_fallback": True}
    assert titles(stack.publish("a", title="Tart"), **fallback) == dict.fromkeys(LOCALES, "Tart")
    french = {"fr-fr": "Tarte", "fr-ca": "Tarte"}
    assert titles(stack.publish("a", title="Tarte", locale="fr-fr"), **fallback) == french
    assert titles(stack.unpublish("a"), **fallback) == {"en-us": None, "de-de": None, **french}
    assert titles(stack.unpublish("a", locale="fr-ca"), **fallback) == {"fr-ca": "Tarte"}
    assert titles(stack.unpublish("a"), include_fallback="false") == {"en-us": None}


def test_in_a_list_every_locale_falls_back_to_the_master():
    with fake_stack(locales=["en-us", "fr-fr", "fr-ca"]) as stack:
        stack.publish("a", title="Tarte", locale="fr-fr")
        found = titles(stack.publish("a", title="Tart"), include_fallback=True)
    assert found == {"en-us": "Tart", "fr-fr": "Tarte", "fr-ca": "Tart"}


@pytest.mark.parametrize("pruned", [False, True])
def test_a_master_delete_concerns_the_logged_locales_that_the_setting_lacks(stack, pruned):
    stack.publish("a", locale="it-it")
    if pruned:
        command("prune", "--days=0")
    assert set(titles(stack.delete("a"))) == {*LOCALES, "it-it"}


@pytest.mark.parametrize(
    "change",
    [
        lambda stack: stack.publish("a", title="Tarte", locale="fr-fr"),
        lambda stack: stack.publish("a", title="Pie"),
        lambda stack: stack.unpublish("a"),
        lambda stack: stack.delete("a"),
    ],
)
def test_both_functions_postpone_while_a_fallback_is_stale(stack, change):
    stack.publish("a", title="Tart")
    stack.lag()
    delivery = change(stack)
    with pytest.raises(Postpone):
        titles(delivery, include_fallback=True)
    with pytest.raises(Postpone):
        get_published(delivery, locale="fr-ca", include_fallback=True)
    stack.catch_up()
    expected = stack.published(include_fallback=True).get(("a", "fr-ca"))
    assert get_published(delivery, locale="fr-ca", include_fallback=True) == expected


def answer(written_in="en-us", published_to="en-us", version=1, **details):
    entry = {"uid": "a", "title": written_in, "locale": written_in, "_version": version}
    return 200, {"entry": {**entry, "publish_details": {"locale": published_to, **details}}}, {}


def test_one_stale_locale_postpones_although_the_events_own_is_fresh(use_api, contentstack):
    use_api(LOCALES=["en-us", "fr-fr"])
    contentstack.script = [answer(version=2), answer(version=1)]
    with pytest.raises(Postpone):
        titles(send(uid="a", version=2), include_fallback=True)
    assert [query["locale"] for _, query, _ in contentstack.requests] == ["en-us", "fr-fr"]


@pytest.mark.parametrize("stale", [answer("en-us", "en-us"), answer("en-us", "fr-fr")])
def test_a_first_translation_is_not_taken_for_its_fallback(use_api, contentstack, stale):
    delivery = send(uid="a", locale="fr-fr", version=1)
    contentstack.script = [stale, answer("fr-fr", "fr-fr")]
    with pytest.raises(Postpone):
        get_published(delivery, include_fallback=True)
    assert get_published(delivery, include_fallback=True)["title"] == "fr-fr"


def test_an_untranslated_entry_that_is_published_to_a_locale_is_not_stale(use_api, contentstack):
    contentstack.script = [answer("en-us", "fr-fr")]
    payload = build_payload("entry_published", locale="fr-fr", fields={"locale": "en-us"})
    assert get_published(send(payload), include_fallback=True)["title"] == "en-us"


@pytest.mark.parametrize(
    ("locales", "master", "words"),
    [
        (["en-us", "fr-fr"], None, "which locale is the master"),
        ({"en-us": None, "de-de": None}, None, "which locale is the master"),
        ({"de-de": None}, "en-us", "None for the MASTER_LOCALE"),
        ({"en-us": None, "fr-ca": "fr-fr"}, None, "does not list"),
        ({"en-us": None, "a": "b", "b": "a"}, None, "no way from 'a'"),
    ],
)
def test_a_mistake_in_locales_is_named_and_does_not_stop_receiving(use_api, locales, master, words):
    use_api(LOCALES=locales, MASTER_LOCALE=master)
    [warning] = checks.run_checks(tags=[checks.Tags.security])
    assert (warning.id, words in warning.msg) == ("cs_webhooks.W017", True)
    with pytest.raises(RemoteError, match=words):
        titles(send())


def test_a_misspelt_locale_is_a_warning_and_a_wrong_type_an_error(use_api):
    use_api(LOCALES=["en-us", "fr_FR"])
    assert [each.id for each in checks.run_checks(tags=["security"])] == ["cs_webhooks.W018"]
    use_api(LOCALES="en-us,fr-fr")
    assert [each.id for each in checks.run_checks(tags=["security"])] == ["cs_webhooks.E004"]


def test_asking_by_locale_says_what_it_lacks(use_api):
    with pytest.raises(RemoteError, match="needs LOCALES"):
        titles(send(), include_fallback=True)
    with pytest.raises(TypeError, match="takes no locale"):
        titles(send(), locale="fr-fr")


@pytest.mark.parametrize(
    "query",
    [
        {"only[BASE][]": "title"},
        {"only[BASE][]": ["title"]},
        {"only[BASE]": ("title",)},
        {"except[BASE][]": ["_version", "locale", "publish_details"]},
    ],
)
def test_choosing_fields_leaves_the_check_for_stale_answers_on(stack, query):
    stack.publish("a", title="Old")
    stack.lag()
    changes = [stack.publish("a", title="New"), stack.publish("a", title="Un", locale="fr-fr")]
    for delivery in changes:
        with pytest.raises(Postpone):
            get_published(delivery, include_fallback=True, **query)
    stack.catch_up()
    entry = get_published(changes[0], **query)
    assert (entry["title"], {"_version", "locale", "publish_details"} & set(entry)) == (
        "New",
        set(),
    )


def test_a_variants_event_gets_the_variant_and_waits_for_it(stack):
    base = stack.publish("a", title="Tart")
    for title in ("For members", "Still for members", None):
        stack.lag()
        if title:
            delivery = stack.publish("a", title=title, variant="members")
        else:
            delivery = stack.unpublish("a", variant="members")
        with pytest.raises(Postpone):
            get_published(delivery)
        stack.catch_up()
        assert titles(delivery, include_fallback=True) == dict.fromkeys(LOCALES, title)
        assert get_published(base)["title"] == "Tart"


@pytest.mark.parametrize("variant", ["members", None])
def test_a_later_withdrawal_explains_a_missing_variant(stack, variant):
    stack.publish("a")
    delivery = stack.publish("a", title="For members", variant="members")
    stack.unpublish("a", variant=variant)
    assert get_published(delivery) is None


def test_a_variant_from_long_before_its_event_is_stale(use_api, contentstack):
    delivery = send("entry_variant_published", version=7)
    uid = delivery.event.variant_uid
    contentstack.script = [
        answer(variants={uid: {"time": timestamp(ago(days=1))}}),
        answer(variants=[{"uid": uid, "time": timestamp(ago(seconds=2))}]),
    ]
    with pytest.raises(Postpone):
        get_published(delivery)
    assert get_published(delivery)["uid"] == "a"
    assert contentstack.requests[0][2]["x-cs-variant-uid"] == uid


def test_a_variants_event_without_its_uid_is_an_error(use_api):
    with pytest.raises(ValueError, match="does not name its variant"):
        get_published(send("entry_variant_published", fields={"_variant": None}))


@pytest.mark.parametrize(
    ("environment", "refusal"),
    [
        ("live", None),
        ("production", (422, {"error_code": 141, "errors": {"environment": ["not found"]}}, {})),
        ("production", (412, {"error_code": 109}, {})),
    ],
)
def test_the_advice_names_a_renamed_environment(use_api, contentstack, environment, refusal):
    contentstack.script = [refusal]
    with pytest.raises(RemoteError, match=r"renamed.*DELIVERY_TOKENS"):
        get_published(send(environment=environment))


NO_LANGUAGE = (422, {"error_code": 141, "error_message": "Language was not found."}, {})


@pytest.mark.parametrize("asset", [False, True])
def test_a_removed_language_that_only_the_log_knows_is_not_published(stack, advance, asset):
    stack.publish("a", asset=asset)
    publish = stack.publish("a", locale="it-it")
    stack.remove_locale("it-it")
    assert titles(stack.delete("a")) == dict.fromkeys([*LOCALES, "it-it"])
    advance(300)
    assert get_published(publish) is None


@pytest.mark.parametrize("locale", ["de-de", "en-us", "fr_FR"])
def test_an_unknown_language_from_the_settings_or_the_caller_is_an_error_that_names_it(
    use_api, contentstack, locale
):
    use_api(LOCALES=LOCALES)
    send(locale="de-de")
    contentstack.script = [NO_LANGUAGE]
    with pytest.raises(RemoteError, match=f"no locale '{locale}'"):
        get_published(send("entry_deleted"), locale=locale)


def overlaid(title, version=1):
    """An answer for a variant's uid as two SDKs describe it, with no list of variants."""
    status, content, headers = answer(version=version)
    return status, {"entry": {**content["entry"], "title": title}}, headers


BASE, FOR_MEMBERS = overlaid("Tart"), overlaid("For members")


@pytest.fixture
def ask_variant(use_api, contentstack):
    def ask_variant(delivery, with_header):
        contentstack.script = [with_header, BASE]
        try:
            return (get_published(delivery) or {}).get("title")
        except Postpone:
            return "postponed"

    return ask_variant


def test_a_variant_that_is_not_listed_is_known_by_differing_from_its_base(
    ask_variant, contentstack, advance
):
    assert ask_variant(send("entry_variant_published"), FOR_MEMBERS) == "For members"
    asked_for = [headers["x-cs-variant-uid"] for _, _, headers in contentstack.requests]
    assert [bool(uid) for uid in asked_for] == [True, False]
    unpublish = send("entry_variant_unpublished")
    assert ask_variant(unpublish, BASE) is None
    assert ask_variant(unpublish, FOR_MEMBERS) == "postponed"
    advance(300)
    assert ask_variant(unpublish, FOR_MEMBERS) == "For members"


def test_a_variant_that_equals_its_base_is_withdrawn_only_if_the_log_says_so(ask_variant, advance):
    publish = send("entry_variant_published")
    assert ask_variant(publish, BASE) == "postponed"
    advance(300)
    send("entry_variant_unpublished", locale="fr-fr")
    send("entry_variant_unpublished", fields={"_variant": {"_uid": "another"}})
    assert ask_variant(publish, BASE) == "Tart"
    send("entry_variant_deleted")
    assert ask_variant(publish, BASE) is None


def test_a_variant_without_a_time_may_be_its_previous_publish(ask_variant, advance):
    send("entry_variant_published", version=1)
    advance(3600)
    publish = send("entry_variant_published", version=2)
    assert ask_variant(publish, FOR_MEMBERS) == "postponed"
    assert ask_variant(publish, overlaid("Newer", version=2)) == "Newer"
    advance(300)
    assert ask_variant(publish, overlaid("Newer")) == "Newer"
