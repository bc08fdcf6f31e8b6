"""The views. Of a project's `REST_FRAMEWORK`, only its authentication and throttles apply."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from django.core.serializers.json import DjangoJSONEncoder
from django.http import HttpRequest, HttpResponse, JsonResponse
from rest_framework.exceptions import NotFound
from rest_framework.parsers import FormParser, JSONParser, MultiPartParser
from rest_framework.permissions import BasePermission
from rest_framework.renderers import JSONRenderer
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.utils.urls import replace_query_param
from rest_framework.views import APIView, exception_handler

from ..common.text import storable
from ..intake.rejections import silence_djangos_log
from ..intake.responses import ResponseThen, outside_transactions
from ..models import Delivery, Trigger
from ..operations.answers.bodies import fill_in_versions
from ..operations.answers.entries import load_entries
from ..operations.answers.events import find_last_prune
from ..operations.answers.outcomes import load_outcomes
from ..operations.export import read_attempts
from ..operations.records import Actor
from ..operations.reruns import queue_one
from ..processing import runners
from ..status import get_status
from . import parameters, serializers

Method = TypeVar("Method", bound=Callable[..., Any])

_LARGE_COLUMNS = ("body", "headers", "progress")
_SENTENCES = {"type": "array", "items": {"type": "string"}}
_STATUS_SCHEMA = {
    "type": "object",
    "description": "What `cs_webhooks_status --json` prints.",
    "properties": {"ok": {"type": "boolean"}, "problems": _SENTENCES, "warnings": _SENTENCES},
    "additionalProperties": True,
}


def _describe(name: str, **details: Any) -> Callable[[Method], Method]:
    """Describe a route to drf-spectacular, if the project has that."""
    with suppress(ImportError):
        from drf_spectacular.utils import extend_schema

        return extend_schema(operation_id=f"cs_webhooks_{name}", **details)
    return lambda method: method


class _HasAdminsPermissions(BasePermission):
    def has_permission(self, request: Request, view: Any) -> bool:
        user = request.user
        return bool(user and user.is_active and user.has_perms(view.required_permissions))


class _LogView(APIView):
    required_permissions: Sequence[str] = ("cs_webhooks.view_delivery",)
    query_parameters = parameters.Parameters
    permission_classes = (_HasAdminsPermissions,)
    parser_classes = (JSONParser, FormParser, MultiPartParser)
    renderer_classes = (JSONRenderer,)
    versioning_class = None

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        # A retry has to be committed before a runner is woken, so ATOMIC_REQUESTS must not apply.
        return outside_transactions(super().as_view(**initkwargs))

    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        super().setup(request, *args, **kwargs)
        # DRF replaces `self.request` by a wrapper, which the handler and the runners do not know.
        self.django_request = request

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        query = self.query_parameters(data=request.query_params)
        query.is_valid(raise_exception=True)
        self.query = query.validated_data

    def get_exception_handler(self) -> Any:
        return exception_handler

    @property
    def default_response_headers(self) -> dict[str, str]:
        return {**super().default_response_headers, "Cache-Control": "private, no-store"}


class StatusView(_LogView):
    query_parameters = parameters.StatusParameters

    @_describe(
        "status",
        parameters=[query_parameters],
        responses={200: _STATUS_SCHEMA, 503: _STATUS_SCHEMA},
    )
    def get(self, request: Request) -> HttpResponse:
        """The status, with HTTP 503 if there is a problem. Each count stops at 1,001."""
        figures = get_status(**self.query, count_all=False)
        if not figures["ok"]:
            # Django would mail ADMINS at every poll.
            silence_djangos_log(self.django_request)
        return JsonResponse(figures, DjangoJSONEncoder, status=200 if figures["ok"] else 503)


class DeliveryListView(_LogView):
    query_parameters = parameters.ListParameters

    @_describe("deliveries", parameters=[query_parameters], responses=serializers.PageSerializer)
    def get(self, request: Request) -> Response:
        """The deliveries, newest first. Each filter but `since` and `until` may be repeated."""
        size = self.query["page_size"]
        rows = list(parameters.select_rows(self.query).defer(*_LARGE_COLUMNS)[: size + 1])
        next_url = None
        if len(rows) > size:
            cursor = parameters.encode_cursor(rows[size - 1])
            next_url = replace_query_param(request.build_absolute_uri(), "cursor", cursor)
        page = {"next": next_url, "results": _describe_rows(rows[:size])}
        return Response(serializers.PageSerializer(page).data)


class DeliveryView(_LogView):
    @_describe("delivery", responses=serializers.DeliveryDetailSerializer)
    def get(self, request: Request, id: int) -> Response:
        """One delivery, with its outcomes and attempts."""
        return Response(_describe_in_detail(_get_delivery(id)))


class RetryView(_LogView):
    required_permissions = (*_LogView.required_permissions, "cs_webhooks.retry_delivery")

    @_describe(
        "retry",
        request=parameters.RetryParameters,
        responses={202: serializers.DeliveryDetailSerializer, 409: serializers.RefusalSerializer},
    )
    def post(self, request: Request, id: int) -> HttpResponse:
        """Queue a retry of the receivers that have not succeeded."""
        row = _get_delivery(id)
        given = parameters.RetryParameters(data=request.data)
        given.is_valid(raise_exception=True)
        insists = given.validated_data["even_if_superseded"]
        user: Any = request.user
        result = queue_one(row.pk, Trigger.RETRY, Actor.of(user), even_if_superseded=insists)
        if result.is_queued:
            content = JSONRenderer().render(_describe_in_detail(_get_delivery(id)))
            then = runners.wake(self.django_request, [row.pk])
            return ResponseThen(content, then, status=202, content_type="application/json")
        if result.is_superseded and not insists:
            detail = (
                "A later delivery has made this one out of date. To retry it all the same, send "
                '{"even_if_superseded": true} as the body.'
            )
            return Response({"code": "superseded", "detail": detail}, status=409)
        detail = f"The delivery has nothing to retry. Its status is {row.status}."
        return Response({"code": "nothing_to_retry", "detail": detail}, status=409)


class ResourceView(_LogView):
    @_describe("resource", responses=serializers.ResourceSerializer)
    def get(self, request: Request, uid: str) -> Response:
        """What Contentstack said last of an entry or asset, in each environment and locale."""
        entries = load_entries(Delivery.objects.all(), [storable(uid, 255)])
        if not entries:
            raise NotFound("The log has no delivery of an entry or asset with this uid.")
        resource = {
            "uid": entries[0].newest.uid,
            "title": entries[0].newest.title,
            "is_partial": any(entry.is_partial for entry in entries),
            "last_pruned_at": find_last_prune(),
            "states": [
                serializers.describe_state(entry, state)
                for entry in entries
                for state in entry.states
            ],
        }
        return Response(serializers.ResourceSerializer(resource).data)


def _get_delivery(pk: int) -> Delivery:
    row = Delivery.objects.defer(*_LARGE_COLUMNS).filter(pk=pk).first()
    if row is None:
        raise NotFound("There is no delivery with this id.")
    return row


def _describe_rows(rows: Sequence[Delivery]) -> list[dict[str, object]]:
    """Return each row's columns and outcomes, for a serializer to choose from."""
    fill_in_versions(rows)
    outcomes = load_outcomes([row.pk for row in rows])
    return [{**vars(row), "outcomes": outcomes[row.pk].values()} for row in rows]


def _describe_in_detail(row: Delivery) -> Any:
    [values] = _describe_rows([row])
    values.update(is_superseded=row.is_superseded, attempts=read_attempts([row.pk])[row.pk])
    return serializers.DeliveryDetailSerializer(values).data
