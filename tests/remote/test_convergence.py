"""Whatever becomes of the webhooks, the manual's search index ends up equal to the stack."""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from django.db import transaction
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from cs_webhooks import testing
from cs_webhooks.conf import get_config
from cs_webhooks.models import UNFINISHED, Delivery
from cs_webhooks.receivers.registry import all_receivers
from cs_webhooks.remote.delivery_api import DeliveryClient
from cs_webhooks.samples.payloads import fresh_timestamp
from cs_webhooks.testing import deliver, fake_stack
from tests.support import manual
from tests.support.running import command, work

pytestmark = [pytest.mark.django_db, pytest.mark.heavy]

ENVIRONMENTS, LOCALES = ("production", "staging"), ("en-us", "fr-fr")

RECIPE_OF_1_0_0 = """
from django.dispatch import receiver
from mysite import contentstack, search

from cs_webhooks.signals import entry_deleted, entry_published, entry_unpublished

LOCALES = ["en-us", "fr-fr"]


@receiver([entry_published, entry_unpublished, entry_deleted], environment="production")
def update_index(sender, event, **kwargs):
    for locale in LOCALES:
        entry = contentstack.published_entry(event.content_type, event.uid, locale)
        if entry is None:
            search.remove(event.uid, locale)
        else:
            search.put(event.uid, locale, entry)
"""

change = st.tuples(
    st.sampled_from(["publish", "publish", "publish", "rollback", "unpublish", "delete"]),
    # Mostly one place, because faults lie in how the changes to one place interleave.
    st.sampled_from("aaab"),
    st.sampled_from(["production", *ENVIRONMENTS]),
    st.sampled_from(["en-us", *LOCALES]),
    st.sampled_from(["sent", "held back", "held back", "dropped"]),
)
accident = st.one_of(
    st.tuples(st.sampled_from(["late", "repeat"]), st.integers(0, 5)),
    st.tuples(st.just("lag")),
    st.tuples(st.just("wait"), st.sampled_from([1, 5, 70, 1000])),
    st.tuples(st.just("reconcile")),
)
histories = st.lists(change | accident, min_size=4, max_size=20)

HOME = ("a", "production", "en-us")
FRENCH = ("a", "production", "fr-fr")


class World:
    """A stack, its webhooks' way to us, and a CDN that lags for at most three minutes."""

    def __init__(self, stack, advance):
        self.stack, self.advance = stack, advance
        self.versions, self.under_way, self.sent, self.lagged_for = {}, [], [], None

    def change(self, verb, uid, environment, locale, fate):
        place = {"environment": environment, "locale": locale, "webhook": False}
        count = self.versions.get((uid, locale), 0)
        if verb == "delete":
            self.stack.delete(uid, locale=locale, webhook=False)
        elif verb == "unpublish":
            self.stack.unpublish(uid, **place)
        elif verb == "rollback" and count:
            self.stack.publish(uid, version=max(count - 1, 1), **place)
        else:
            self.versions[uid, locale] = count + 1
            self.stack.publish(uid, title=f"Version {count + 1}", **place)
        if fate != "dropped":
            self.under_way.append(self.stack.dropped.pop())
        if fate == "sent":
            self.late(-1)

    def late(self, which):
        if self.under_way:
            self.sent.append(self.under_way.pop(which % len(self.under_way)))
            self.stack.send(self.sent[-1])

    def repeat(self, which):
        """With nothing to show that it is a copy."""
        if self.sent:
            deliver({**self.sent[which % len(self.sent)], "triggered_at": fresh_timestamp()})

    def lag(self):
        if self.lagged_for is None:
            self.stack.lag()
            self.lagged_for = 0

    def wait(self, seconds):
        if self.lagged_for is not None:
            self.lagged_for += seconds
            if self.lagged_for > 180:
                self.lagged_for = None
                self.stack.catch_up()
        self.advance(seconds)
        work()

    def reconcile(self, *arguments):
        command("reconcile", *arguments)

    def play(self, history, *arguments):
        self.reconcile("--since=1s")
        for name, *values in history:
            self.change(name, *values) if len(values) == 4 else getattr(self, name)(*values)
        while self.under_way:
            self.late(-1)
        self.wait(1000)
        self.reconcile(*arguments)
        self.wait(301)
        # The recipe's rate limit spreads the last calls over some seconds.
        testing.advance(30)
        assert not Delivery.objects.filter(status__in=[*UNFINISHED, "failed"]).exists()


@contextmanager
def index_of(recipe, environment):
    """Run the recipe for this environment, with a dict for its search index."""
    index, before = {}, all_receivers()
    client = DeliveryClient(get_config().endpoints["default"], environment)
    mysite = SimpleNamespace(
        search=SimpleNamespace(
            put=lambda uid, locale, entry: index.update({(uid, locale): entry}),
            remove=lambda uid, locale: index.pop((uid, locale), None),
        ),
        contentstack=SimpleNamespace(published_entry=lambda *entry: client.published(*entry, {})),
    )
    module = {"__name__": environment}
    with patch.dict("sys.modules", mysite=mysite):
        exec(recipe.replace('"production"', repr(environment)), module)
    try:
        yield index
    finally:
        for receiver in set(all_receivers()) - set(before):
            receiver.signal.disconnect(receiver.function())


def check(recipe, history, advance, *arguments, include_fallback=True):
    with ExitStack() as undo:
        undo.enter_context(transaction.atomic())
        undo.callback(transaction.set_rollback, True)
        stack = undo.enter_context(
            fake_stack(environments=ENVIRONMENTS, locales=LOCALES, concise=True)
        )
        indexes = {name: undo.enter_context(index_of(recipe, name)) for name in ENVIRONMENTS}
        World(stack, advance).play(history, *arguments)
        for name in ENVIRONMENTS:
            published = stack.published(name, include_fallback=include_fallback)
            assert indexes[name] == published, "They differ."


@settings(max_examples=60)
@given(history=histories, everything=st.booleans())
# A late publish agrees with the lagging CDN, and the unpublish that followed it never comes.
@example([("publish", *HOME, "held back"), ("lag",), ("unpublish", *HOME, "dropped")], False)
# Both come, in the wrong order, and each explains the other.
@example([("publish", *HOME, "held back"), ("lag",), ("publish", *HOME, "sent")], False)
# The older news arrives after a reconcile has found the newer in the log.
@example(
    [
        ("publish", *HOME, "held back"),
        ("lag",),
        ("unpublish", *HOME, "sent"),
        ("reconcile",),
    ],
    False,
)
# The entry is restored in one locale after a delete that never comes.
@example(
    [("publish", *FRENCH, "sent"), ("delete", *HOME, "dropped"), ("publish", *HOME, "sent")], False
)
def test_the_recipes_index_equals_the_stack_after_a_reconcile(advance, history, everything):
    check(manual.example("def update_index"), history, advance, *["--all", "--force"] * everything)


def test_the_recipe_of_1_0_0_does_not(advance):
    @settings(max_examples=300, phases=[Phase.generate])
    @given(histories)
    def holds(history):
        check(RECIPE_OF_1_0_0, history, advance, include_fallback=False)

    with pytest.raises(AssertionError, match="They differ"):
        holds()
