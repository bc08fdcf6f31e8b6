from functools import partial, wraps

import pytest
from asgiref.sync import sync_to_async

from cs_webhooks import signals
from tests.support.sending import send

pytestmark = pytest.mark.django_db


def generator(**kwargs):
    yield


async def async_generator(**kwargs):
    yield


@wraps(generator)
def wrapped(**kwargs):
    return generator(**kwargs)


class Yielding:
    def __call__(self, **kwargs):
        yield


instance = Yielding()
YIELDING = {
    "plain": generator,
    "async": async_generator,
    "wrapped": wrapped,
    "partial": partial(async_generator, extra=1),
    "instance": instance,
    "method": instance.__call__,
    "made async": sync_to_async(generator),
}


@pytest.mark.parametrize("kind", YIELDING)
def test_a_receiver_that_yields_fails_and_says_why(connect, kind):
    connect(function=YIELDING[kind])
    [result] = send().attempts.get().results
    assert result["outcome"] == "failed"
    assert "contains `yield`, so its body did not run" in result["traceback"]


def test_a_receiver_may_return_a_generator_expression(connect):
    connect(function=lambda event, **kwargs: (locale for locale in event.locales))
    assert send().status == "succeeded"


class LazilyAnnotated:
    """To `inspect`, a function whose annotations fail when they are read, as in Python 3.14."""

    def __init__(self, function):
        self.function = function

    def __getattr__(self, name):
        return getattr(self.function, name)

    @property
    def __annotations__(self):
        raise NameError("name 'Event' is not defined")

    def __call__(self, **kwargs):
        return self.function(**kwargs)


@pytest.mark.parametrize("wrap", [lambda function: function, partial])
def test_connect_does_not_evaluate_annotations(connect, wrap):
    seen = []
    connect(function=wrap(LazilyAnnotated(lambda event, **kwargs: seen.append(event.type))))
    send()
    assert seen == ["entry_published"]


@pytest.mark.skipif("sys.version_info < (3, 14)", reason="Annotations are lazy from Python 3.14.")
def test_an_annotation_need_not_be_defined(connect):
    def handle(event: OnlyForTypeCheckers, **kwargs):  # noqa: F821
        return event

    connect(function=handle)
    assert send().status == "succeeded"


class Narrow:
    def __init__(self, sender=None):
        self.sender = sender

    def __call__(self, sender):
        return sender


@pytest.mark.parametrize("function", [Narrow, Narrow(), Narrow().__call__, partial(Narrow()), len])
def test_no_kind_of_callable_may_refuse_keyword_arguments(function):
    with pytest.raises(ValueError, match="kwargs"):
        signals.entry_published.connect(function)
