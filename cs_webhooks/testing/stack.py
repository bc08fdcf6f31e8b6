"""A stack for tests to publish in, which `get_published` and reconcile then talk to."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from datetime import UTC
from typing import Any
from uuid import uuid4

from django.conf import settings
from django.test import override_settings
from django.utils import timezone

from ..common.hashing import short_hash
from ..conf import DEFAULT_ENDPOINT, Endpoint, get_config
from ..conf.validation import suggestion
from ..models import Delivery
from ..processing.queue import run_deliveries
from ..samples.payloads import build_payload, fresh_timestamp, stack_key
from ..samples.sending import REQUEST_ID
from .delivering import deliver
from .stack_api import Item, Json, Place, StackApi


class FakeStack:
    """Each change sends its webhook through `deliver` and returns the row, unless it is dropped."""

    def __init__(self, api: StackApi, endpoint: Endpoint, concise: bool) -> None:
        self._api, self._endpoint, self._concise = api, endpoint, concise
        # The title and fields of each version, by uid and locale.
        self._versions: dict[tuple[str, str], list[Json]] = defaultdict(list)
        self._content_types: dict[str, str | None] = {}
        #: The bodies of the webhooks that were not sent, oldest first.
        self.dropped: list[Json] = []

    def publish(
        self,
        uid: str,
        *,
        title: str | None = None,
        fields: Json | None = None,
        content_type: str | None = None,
        asset: bool = False,
        environment: str | None = None,
        locale: str | None = None,
        version: int | None = None,
        webhook: bool = True,
    ) -> Delivery | None:
        """Publish a new version, or else an earlier `version`, which is a rollback."""
        place = self._place(uid, environment, locale)
        versions = self._versions[uid, place.locale]
        if version is None:
            last = versions[-1] if versions else {}
            versions.append(
                {**last, **deepcopy(fields or {}), **({"title": title} if title else {})}
            )
        elif title or fields or not 1 <= version <= len(versions):
            raise ValueError(
                f"{uid!r} has {len(versions)} versions in {place.locale}. To publish one of them "
                "again, give its version and no title or fields."
            )
        self._content_types.setdefault(uid, None if asset else content_type or "blog_post")
        return self._change("published", place, version or len(versions), webhook)

    def unpublish(
        self,
        uid: str,
        *,
        environment: str | None = None,
        locale: str | None = None,
        webhook: bool = True,
    ) -> Delivery | None:
        place = self._place(uid, environment, locale)
        item = self._api.online.pop(place, None)
        return self._change("unpublished", place, item.data["_version"] if item else 0, webhook)

    def delete(
        self, uid: str, *, locale: str | None = None, webhook: bool = True
    ) -> Delivery | None:
        """From every environment. In the master locale, which is the default, from every locale."""
        master = self._api.master_locale
        place = Place(uid, None, locale or master)
        for each in list(self._api.online):
            if each.uid == uid and place.locale in (master, each.locale):
                del self._api.online[each]
        return self._change("deleted", place, len(self._versions[uid, place.locale]), webhook)

    def send(self, body: Mapping[str, Any]) -> Delivery:
        """Send a webhook late or once more, with a new time, as Contentstack's retries have."""
        # Made from the body's first time, so that a second sending is a duplicate.
        headers = {REQUEST_ID: short_hash(ascii(body).encode())}
        stamped = {**body, "triggered_at": fresh_timestamp()}
        return deliver(stamped, endpoint=self._endpoint.name, headers=headers)

    def lag(self) -> None:
        """Have the CDN go on serving what is published now."""
        self._api.stale = dict(self._api.online)

    def catch_up(self) -> None:
        """End the lag, and run the calls that were postponed or delayed."""
        self._api.stale = None
        log = Delivery.objects.filter(endpoint=self._endpoint.name)
        resting = log.filter(reason__in=["postponed", "delayed"])
        done: set[int] = set()
        # Each delivery once: one that disagrees with the stack itself would be postponed again.
        while ids := sorted(set(resting.values_list("pk", flat=True)) - done):
            done.update(ids)
            resting.filter(pk__in=ids).update(next_attempt_at=timezone.now())
            if errors := [error for turn in run_deliveries(ids) for error in turn.errors]:
                raise errors[0]

    def published(self, environment: str | None = None) -> dict[tuple[str, str], Json]:
        """What is really online, by uid and locale."""
        wanted = self._place("", environment, None).environment
        return {
            (place.uid, place.locale): deepcopy(item.data)
            for place, item in self._api.online.items()
            if place.environment == wanted
        }

    def _place(self, uid: str, environment: str | None, locale: str | None) -> Place:
        known = self._api.tokens
        if environment and environment not in known:
            hint = suggestion(environment, known)
            raise ValueError(f"The fake stack has no environment {environment!r}. {hint}")
        return Place(uid, environment or next(iter(known)), locale or self._api.master_locale)

    def _change(self, verb: str, place: Place, version: int, webhook: bool) -> Delivery | None:
        content_type = self._content_types.get(place.uid, "blog_post")
        module, now = "entry" if content_type else "asset", timezone.now().astimezone(UTC)
        fields = self._versions[place.uid, place.locale][version - 1] if version else {}
        options: Json = {
            **place._asdict(),
            "content_type": content_type or "",
            "title": fields.get("title"),
            "version": version or 1,
            "branch": self._endpoint.branch or "main",
            "api_key": self._api.api_key,
        }
        kind = f"{module}_{verb}"
        full = build_payload(kind, fields=deepcopy(fields), **options)
        data: Json = {"uid": place.uid, "locale": place.locale}
        if verb == "published":
            details = {"environment": full["data"]["environment"]["uid"], "locale": place.locale}
            data = {**deepcopy(full["data"][module]), "publish_details": details}
            self._api.online[place] = Item(kind, now, content_type, place, data)
        self._api.history.append(Item(kind, now, content_type, place, data))
        body = build_payload(kind, concise=True, **options) if self._concise else full
        if webhook:
            return self.send(body)
        self.dropped.append(body)
        return None


@contextmanager
def fake_stack(
    *,
    environments: Sequence[str] | None = None,
    endpoint: str = DEFAULT_ENDPOINT,
    concise: bool = False,
) -> Iterator[FakeStack]:
    """Serve an empty stack on loopback, and point the endpoint's settings at it meanwhile.

    It has the endpoint's environments, master locale and branch, or else production, en-us and
    main. With `concise`, so are its webhooks.
    """
    endpoints = get_config().endpoints
    if endpoint not in endpoints:
        raise ValueError(f"There is no endpoint {endpoint!r}. {suggestion(endpoint, endpoints)}")
    known = endpoints[endpoint]
    unprotected = any(problem.check == "E001" for problem in known.problems)
    names = [environments] if isinstance(environments, str) else environments
    tokens = {name: uuid4().hex for name in names or known.delivery_tokens or ["production"]}
    with StackApi(stack_key(endpoint), tokens, known.master_locale or "en-us") as api:
        values = {
            "DELIVERY_API_URL": api.url,
            "DELIVERY_TOKENS": tokens,
            "STACK_API_KEYS": list(known.stack_api_keys or [api.api_key]),
            "MASTER_LOCALE": api.master_locale,
            # A project's test settings may have no secret, and an endpoint needs one.
            **({"HMAC_SECRETS": [uuid4().hex]} if unprotected else {}),
        }
        threading.Thread(target=api.serve_forever, args=[0.005], daemon=True).start()
        try:
            with override_settings(CS_WEBHOOKS=_with(endpoint, values)):
                yield FakeStack(api, known, concise)
        finally:
            api.shutdown()


def _with(endpoint: str, values: Json) -> Json:
    current = getattr(settings, "CS_WEBHOOKS", {})
    named = current.get("ENDPOINTS") or {}
    if endpoint in named:
        return {**current, "ENDPOINTS": {**named, endpoint: {**named[endpoint], **values}}}
    return {**current, **values}
