"""Factories for tests that need rows and no receivers. Install the `factories` extra for them."""

from typing import TYPE_CHECKING, Any

from factory.declarations import LazyFunction, Sequence, SubFactory
from factory.django import DjangoModelFactory

from ..conf import DEFAULT_ENDPOINT
from ..events import parse_event
from ..events.encoding import encode
from ..intake.rows import new_delivery
from ..models import UNFINISHED, Attempt, Delivery, Status, Trigger
from ..samples.payloads import build_payload

__all__ = ["AttemptFactory", "DeliveryFactory"]

_COLUMNS_FROM_BODY = (
    "uid",
    "title",
    "content_type",
    "environment",
    "locale",
    "branch",
    "release_uid",
)


class DeliveryFactory(DjangoModelFactory[Delivery]):
    """Builds a delivery from any columns, with a body to match, or from a `payload` or `body`."""

    class Meta:
        model = Delivery

    if TYPE_CHECKING:
        # factory_boy's metaclass returns the row, which type checkers cannot see.
        def __new__(cls, **values: Any) -> Delivery: ...  # type: ignore[misc]

    endpoint = DEFAULT_ENDPOINT
    event_type = "entry_published"
    status = Status.SUCCEEDED.value
    uid = Sequence(lambda number: f"blt{number:016x}")  # type: ignore[no-untyped-call]

    @classmethod
    def _build(cls, model_class: type[Delivery], *args: Any, **values: Any) -> Delivery:
        event_type = values.pop("event_type")
        content = {key: values.pop(key) for key in _COLUMNS_FROM_BODY if key in values}
        payload = values.pop("payload", None) or build_payload(event_type, **content)
        body = values.pop("body", None) or encode(payload)
        values.setdefault("response_status", 401 if values["status"] == Status.REJECTED else 200)
        if values["status"] not in UNFINISHED:
            values.setdefault("next_attempt_at", None)
        if values["status"] == Status.REJECTED:
            return Delivery(body=body, body_size=len(body), **values)
        delivery = new_delivery(parse_event(body), body, values.pop("endpoint"))
        for name, value in values.items():
            Delivery._meta.get_field(name)  # Raises for a misspelt name.
            setattr(delivery, name, value)
        return delivery

    @classmethod
    def _create(cls, model_class: type[Delivery], *args: Any, **values: Any) -> Delivery:
        delivery = cls._build(model_class, **values)
        delivery.save()
        return delivery


class AttemptFactory(DjangoModelFactory[Attempt]):
    class Meta:
        model = Attempt

    if TYPE_CHECKING:

        def __new__(cls, **values: Any) -> Attempt: ...  # type: ignore[misc]

    delivery = SubFactory(DeliveryFactory)  # type: ignore[no-untyped-call]
    trigger = Trigger.RECEIVED.value
    results = LazyFunction(  # type: ignore[no-untyped-call]
        lambda: [
            {
                "receiver": "myapp.receivers.purge_page",
                "signal": "entry_published",
                "outcome": "succeeded",
                "duration": 0.012,
                "traceback": "",
            }
        ]
    )
