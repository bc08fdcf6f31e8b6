"""A stack for tests to publish in, which `get_published` and reconcile then talk to."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any
from uuid import uuid4

from django.test import override_settings
from django.utils import timezone

from ..common.hashing import short_hash
from ..conf import DEFAULT_ENDPOINT, get_config
from ..conf.validation import suggestion
from ..models import Delivery
from ..processing.dispatch.here import run_deliveries
from ..samples.payloads import fresh_timestamp, stack_key
from ..samples.sending import REQUEST_ID
from .delivering import deliver
from .stack_api import StackApi
from .stack_changes import StackChanges
from .stack_content import Json, Place
from .stack_settings import choose_locales, point_settings_at


class FakeStack:
    """Each change sends its webhook through `deliver` and returns the row, unless it is dropped.

    The first error of a receiver is raised again, unless `raise_errors` is false.
    """

    def __init__(self, api: StackApi, endpoint: str, concise: bool) -> None:
        self._api = api
        self._endpoint = endpoint
        self._changes = StackChanges(api, concise)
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
        variant: str | None = None,
        branch: str | None = None,
        webhook: bool = True,
        raise_errors: bool = True,
    ) -> Delivery | None:
        """Publish a new version, or else an earlier `version`, which is a rollback."""
        place = self._place(uid, environment, locale, variant)
        if variant and (asset or self._changes.content_type_of(uid) is None):
            raise ValueError(f"{uid!r} is an asset, and only an entry has variants.")
        versions = self._changes.get_branch(branch).versions_of(place)
        if version is None:
            versions.append(_next_version(versions, title, fields))
            version = len(versions)
        elif title or fields or not 1 <= version <= len(versions):
            raise ValueError(
                f"{uid!r} has {len(versions)} versions in {place.locale}. To publish one of them "
                "again, give its version and no title or fields."
            )
        self._changes.register(uid, content_type, asset)
        self._changes.put_online(place, version, branch)
        body = self._changes.build_body("published", place, version, branch)
        return self._send_or_drop(body, webhook, raise_errors)

    def unpublish(
        self,
        uid: str,
        *,
        environment: str | None = None,
        locale: str | None = None,
        variant: str | None = None,
        branch: str | None = None,
        webhook: bool = True,
        raise_errors: bool = True,
    ) -> Delivery | None:
        place = self._place(uid, environment, locale, variant)
        online = self._changes.get_branch(branch).online
        publish = online.publishes.get(place)
        online.remove(place)
        version = publish.data["_version"] if publish else 0
        self._changes.record_removal("unpublished", place, branch)
        body = self._changes.build_body("unpublished", place, version, branch)
        return self._send_or_drop(body, webhook, raise_errors)

    def delete(
        self,
        uid: str,
        *,
        locale: str | None = None,
        keep_translations: bool = False,
        variant: str | None = None,
        branch: str | None = None,
        webhook: bool = True,
        raise_errors: bool = True,
    ) -> Delivery | None:
        """From every environment. In the master locale, which is the default, from every locale.

        With `keep_translations`, the other locales stay online, although the webhook is the same.
        """
        place = Place(uid, None, self._locale(locale), variant)
        reaches_all_locales = place.locale == self._api.master_locale and not keep_translations
        online = self._changes.get_branch(branch).online
        for each in online.places():
            is_in_locale = reaches_all_locales or each.locale == place.locale
            if each.uid == uid and is_in_locale and variant in (None, each.variant):
                online.remove(each)
        version = len(self._changes.get_branch(branch).versions_of(place))
        self._changes.record_removal("deleted", place, branch)
        body = self._changes.build_body("deleted", place, version, branch)
        return self._send_or_drop(body, webhook, raise_errors)

    def delete_content_type(
        self,
        content_type: str,
        *,
        branch: str | None = None,
        webhook: bool = True,
        raise_errors: bool = True,
    ) -> Delivery | None:
        """Take its entries offline, with no webhook for them. A later publish creates it again."""
        body = self._changes.delete_content_type(content_type, branch)
        return self._send_or_drop(body, webhook, raise_errors)

    def remove_locale(self, code: str) -> None:
        """Take all that is in this locale offline, with no webhook. The settings stay the same."""
        known = self._api.locale_codes
        if code == self._api.master_locale:
            raise ValueError(f"{code!r} is the master locale, which cannot be removed.")
        if code not in known:
            raise ValueError(f"The fake stack has no locale {code!r}. {suggestion(code, known)}")
        known.remove(code)
        for branch in self._api.branches.values():
            for place in branch.online.places():
                if place.locale == code:
                    branch.online.remove(place)

    def create_branch(self, uid: str) -> None:
        """Make a copy of the branch that is in use, with all that is published in it."""
        if uid in self._api.branches or uid == self._api.alias:
            raise ValueError(f"The fake stack already has a branch or an alias {uid!r}.")
        self._api.branches[uid] = replace(deepcopy(self._changes.get_branch(None)), uid=uid)

    def move_alias(self, branch: str) -> None:
        """Have the alias name another branch. No webhook is sent."""
        if not self._api.alias:
            raise ValueError('The fake stack has no alias. Start it with fake_stack(alias="live").')
        self._changes.get_branch(branch)
        self._api.current_branch = branch

    def send(self, body: Mapping[str, Any], *, raise_errors: bool = True) -> Delivery:
        """Send a webhook late or once more, with a new time, as Contentstack's retries have."""
        # The id is made from the body with its first time, so that a second sending is a duplicate.
        headers = {REQUEST_ID: short_hash(ascii(body).encode())}
        stamped = {**body, "triggered_at": fresh_timestamp()}
        return deliver(stamped, endpoint=self._endpoint, headers=headers, raise_errors=raise_errors)

    def lag(self) -> None:
        """Have the CDN go on serving what is published now."""
        for branch in self._api.branches.values():
            branch.cached = deepcopy(branch.online)

    def catch_up(self, *, raise_errors: bool = True) -> None:
        """End the lag, and run the calls that were postponed or delayed."""
        for branch in self._api.branches.values():
            branch.cached = None
        log = Delivery.objects.filter(endpoint=self._endpoint)
        waiting = log.filter(reason__in=["postponed", "delayed"])
        # Each delivery runs once: one that disagrees with the stack would be postponed for ever.
        done: set[int] = set()
        while ids := sorted(set(waiting.values_list("pk", flat=True)) - done):
            done.update(ids)
            waiting.filter(pk__in=ids).update(next_attempt_at=timezone.now())
            errors = [error for run in run_deliveries(ids) for error in run.errors]
            if errors and raise_errors:
                raise errors[0]

    def published(
        self,
        environment: str | None = None,
        *,
        include_fallback: bool = False,
        variant: str | None = None,
        branch: str | None = None,
    ) -> dict[tuple[str, str], Json]:
        """What is really online, by uid and locale. With `variant`, the entries that have it."""
        environment = self._environment(environment)
        online = self._changes.get_branch(branch).online
        places = {place for place in online.publishes if place.environment == environment}
        if include_fallback:
            locales = self._api.locale_codes.intersection(self._api.locales.fallbacks)
            places |= {place._replace(locale=locale) for place in places for locale in locales}
        found = {}
        for place in sorted(places):
            publish = online.find(place, self._api.locales.chain(place.locale))
            if publish and (
                not variant or publish.place._replace(variant=variant) in online.variants
            ):
                found[place.uid, place.locale] = online.render(publish, variant)
        return found

    def _environment(self, name: str | None) -> str:
        known = self._api.tokens
        if name and name not in known:
            raise ValueError(
                f"The fake stack has no environment {name!r}. {suggestion(name, known)}"
            )
        return name or next(iter(known))

    def _place(
        self, uid: str, environment: str | None, locale: str | None, variant: str | None
    ) -> Place:
        return Place(uid, self._environment(environment), self._locale(locale), variant)

    def _locale(self, code: str | None) -> str:
        """A change in a locale that the stack lacks creates that locale."""
        code = code or self._api.master_locale
        self._api.locale_codes.add(code)
        return code

    def _send_or_drop(self, body: Json, webhook: bool, raise_errors: bool) -> Delivery | None:
        if webhook:
            return self.send(body, raise_errors=raise_errors)
        self.dropped.append(body)
        return None


@contextmanager
def fake_stack(
    *,
    environments: Sequence[str] | None = None,
    endpoint: str = DEFAULT_ENDPOINT,
    concise: bool = False,
    locales: Sequence[str] | Mapping[str, str | None] | None = None,
    alias: str | None = None,
) -> Iterator[FakeStack]:
    """Serve an empty stack on loopback, and point the endpoint's settings at it meanwhile.

    The stack has the endpoint's environments, locales and branch, or else production, en-us and
    main. `locales` is written as the setting LOCALES is. An `alias` becomes the setting BRANCH, and
    names the branch main. With `concise`, the stack sends concise webhooks.
    """
    endpoints = get_config().endpoints
    if endpoint not in endpoints:
        raise ValueError(f"There is no endpoint {endpoint!r}. {suggestion(endpoint, endpoints)}")
    known = endpoints[endpoint]
    names = [environments] if isinstance(environments, str) else environments
    tokens = {name: uuid4().hex for name in names or known.delivery_tokens or ["production"]}
    branch = known.branch if known.branch and not alias else "main"
    stack_locales = choose_locales(locales, known)
    with StackApi(stack_key(endpoint), tokens, stack_locales, branch, alias) as api:
        threading.Thread(target=api.serve_forever, args=[0.005], daemon=True).start()
        try:
            with override_settings(CS_WEBHOOKS=point_settings_at(api, known, alias)):
                yield FakeStack(api, endpoint, concise)
        finally:
            api.shutdown()


def _next_version(versions: Sequence[Json], title: str | None, fields: Json | None) -> Json:
    """A version keeps the fields of the one before it, unless they are given."""
    version = dict(versions[-1]) if versions else {}
    version["updated_at"] = fresh_timestamp()
    version.update(deepcopy(fields or {}))
    if title:
        version["title"] = title
    return version
