"""The shapes of the answers. Every key is public. None has a delivery's body or headers."""

from rest_framework import serializers

from ..operations.answers.entries import Entry
from ..operations.answers.publish_states import PublishState
from .parameters import Serializer


class _Time(serializers.DateTimeField):
    """A time in ISO 8601, whatever the project's DATETIME_FORMAT."""

    def __init__(self, *, allow_null: bool = False) -> None:
        super().__init__(format="iso-8601", allow_null=allow_null)


class _Shape(Serializer):
    def __init_subclass__(cls) -> None:
        """Give the shape a name in an OpenAPI schema that none of the project's own has."""
        name = f"CsWebhooks{cls.__name__.removesuffix('Serializer')}"
        cls.Meta = type("Meta", (), {"ref_name": name})  # type: ignore[attr-defined]


class OutcomeSerializer(_Shape):
    receiver = serializers.CharField()
    state = serializers.CharField()
    tries = serializers.IntegerField()
    next_try_at = _Time(allow_null=True)
    error = serializers.CharField(allow_null=True)


class ResultSerializer(_Shape):
    receiver = serializers.CharField()
    signal = serializers.CharField(default="")
    outcome = serializers.CharField()
    duration = serializers.FloatField(allow_null=True)
    traceback = serializers.CharField(allow_null=True)


class AttemptSerializer(_Shape):
    started_at = _Time()
    trigger = serializers.CharField()
    username = serializers.CharField()
    results = ResultSerializer(many=True)


class DeliverySerializer(_Shape):
    id = serializers.IntegerField()
    received_at = _Time()
    endpoint = serializers.CharField()
    origin = serializers.CharField()
    status = serializers.CharField()
    reason = serializers.CharField()
    detail = serializers.CharField()
    event_type = serializers.CharField()
    uid = serializers.CharField()
    title = serializers.CharField()
    version = serializers.IntegerField(allow_null=True)
    content_type = serializers.CharField()
    environment = serializers.CharField(help_text="Several are joined by commas.")
    locale = serializers.CharField(help_text="Several are joined by commas.")
    branch = serializers.CharField()
    release_uid = serializers.CharField()
    duplicate_of_id = serializers.IntegerField(allow_null=True)
    outcomes = OutcomeSerializer(many=True)


class DeliveryDetailSerializer(DeliverySerializer):
    is_superseded = serializers.BooleanField()
    attempts = AttemptSerializer(many=True)


class PageSerializer(_Shape):
    next = serializers.URLField(allow_null=True)
    results = DeliverySerializer(many=True)


class RefusalSerializer(_Shape):
    code = serializers.CharField()
    detail = serializers.CharField()


class EventSerializer(_Shape):
    id = serializers.IntegerField(allow_null=True, help_text="Null if the delivery was pruned.")
    received_at = _Time()
    event_type = serializers.CharField()
    version = serializers.IntegerField(allow_null=True)


class StateSerializer(_Shape):
    """The latest event in one environment and locale of one branch."""

    endpoint = serializers.CharField()
    branch = serializers.CharField()
    environment = serializers.CharField()
    locale = serializers.CharField()
    variant_uid = serializers.CharField()
    latest = EventSerializer()
    published = EventSerializer(allow_null=True, help_text="The publish that is in effect.")
    path = serializers.CharField(allow_null=True)
    fallback_for = serializers.ListField(child=serializers.CharField())
    doubts = serializers.ListField(child=serializers.CharField())
    status = serializers.CharField(allow_null=True)
    handled = serializers.BooleanField(allow_null=True)
    not_handled_by = serializers.ListField(child=serializers.CharField())


class ResourceSerializer(_Shape):
    uid = serializers.CharField()
    title = serializers.CharField()
    is_partial = serializers.BooleanField()
    last_pruned_at = _Time(allow_null=True)
    states = StateSerializer(many=True)


def describe_state(entry: Entry, state: PublishState) -> dict[str, object]:
    """Return what `StateSerializer` reads."""
    doubts = {
        "order": state.higher_version,
        "deleted": state.possible_delete or state.may_have_outlived_master,
        "superseded": state.latest.known_superseded,
    }
    handling = state.handling
    unfinished = [outcome["receiver"] for outcome in handling.unfinished] if handling else []
    return {
        "endpoint": entry.newest.endpoint,
        "branch": entry.newest.branch,
        **state.destination._asdict(),
        "latest": state.latest,
        "published": state.publish,
        "path": state.path,
        "fallback_for": state.fallback_for,
        "doubts": [name for name, evidence in doubts.items() if evidence],
        "status": state.latest.status if handling else None,
        "handled": handling.is_complete if handling else None,
        "not_handled_by": [*unfinished, *handling.never_called] if handling else [],
    }
