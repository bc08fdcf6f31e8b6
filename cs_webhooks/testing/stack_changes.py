"""Writing a change into a fake stack's branch, and describing it as a webhook does."""

from copy import deepcopy
from datetime import UTC, datetime

from django.utils import timezone

from ..conf.validation import suggestion
from ..events.encoding import timestamp
from ..samples.payloads import build_payload, fresh_timestamp
from .stack_api import StackApi
from .stack_content import DEFAULT_CONTENT_TYPE, Branch, Json, Place, PublishDetails, SyncItem


class StackChanges:
    def __init__(self, api: StackApi, concise: bool) -> None:
        self._api = api
        self._concise = concise
        # The content type of each uid, which is None for an asset.
        self._content_types: dict[str, str | None] = {}

    def register(self, uid: str, content_type: str | None, asset: bool) -> None:
        """A uid keeps the content type of its first publish."""
        self._content_types.setdefault(uid, None if asset else content_type or DEFAULT_CONTENT_TYPE)

    def get_branch(self, uid: str | None) -> Branch:
        known = self._api.branches
        if uid and uid not in known:
            raise ValueError(f"The fake stack has no branch {uid!r}. {suggestion(uid, known)}")
        return known[uid or self._api.current_branch]

    def content_type_of(self, uid: str) -> str | None:
        return self._content_types.get(uid, DEFAULT_CONTENT_TYPE)

    def _module_of(self, place: Place) -> str:
        if place.variant:
            return "entry_variant"
        return "entry" if self.content_type_of(place.uid) else "asset"

    def put_online(self, place: Place, version: int, branch: str | None) -> None:
        content = self.get_branch(branch)
        content_type = self.content_type_of(place.uid)
        if content_type:
            self._api.content_types.add(content_type)
            content.online.deleted_content_types.discard(content_type)
        if place.variant:
            # The Sync API does not list variants, so the history gets nothing.
            fields = content.versions_of(place)[version - 1]
            content.online.variants[place] = (fields, fresh_timestamp())
            return
        module = self._module_of(place)
        now = _now()
        described = self.build_body("published", place, version, branch, in_full=True)["data"]
        details = PublishDetails(
            environment=described["environment"]["uid"], locale=place.locale, time=timestamp(now)
        )
        data = {**described[module], "publish_details": details}
        publish = SyncItem(f"{module}_published", now, content_type, place, data)
        content.online.publishes[place] = publish
        content.history.append(publish)

    def record_removal(self, verb: str, place: Place, branch: str | None) -> None:
        if not place.variant:
            event_type = f"{self._module_of(place)}_{verb}"
            data = {"uid": place.uid, "locale": place.locale}
            item = SyncItem(event_type, _now(), self.content_type_of(place.uid), place, data)
            self.get_branch(branch).history.append(item)

    def build_body(
        self, verb: str, place: Place, version: int, branch: str | None, *, in_full: bool = False
    ) -> Json:
        """The webhook's body. `version` is 0 where the place has none."""
        saved = self.get_branch(branch).versions_of(place)[version - 1] if version else {}
        concise = self._concise and not in_full
        fields = {} if concise else deepcopy(saved)
        if place.variant:
            fields["_variant"] = {"_uid": place.variant}
        body = build_payload(
            f"{self._module_of(place)}_{verb}",
            uid=place.uid,
            title=saved.get("title"),
            content_type=self.content_type_of(place.uid) or "",
            environment=place.environment or "",
            locale=place.locale,
            version=version or 1,
            api_key=self._api.api_key,
            concise=concise,
            fields=fields,
        )
        body["data"]["branch"] = self._describe_branch(branch)
        return body

    def _describe_branch(self, uid: str | None) -> Json:
        uid = uid or self._api.current_branch
        alias = self._api.alias if uid == self._api.current_branch else None
        return {"uid": uid, "source": "", "alias": [{"uid": alias}] if alias else []}

    def delete_content_type(self, content_type: str, branch: str | None) -> Json:
        """Return the webhook's body."""
        content = self.get_branch(branch)
        content.online.deleted_content_types.add(content_type)
        for place in content.online.places():
            if self.content_type_of(place.uid) == content_type:
                content.online.remove(place)
        event_type = "content_type_deleted"
        content.history.append(
            SyncItem(event_type, _now(), content_type, Place(content_type, None, ""), {})
        )
        body = build_payload(
            event_type, uid=content_type, api_key=self._api.api_key, concise=self._concise
        )
        body["data"]["branch"] = self._describe_branch(branch)
        return body


def _now() -> datetime:
    return timezone.now().astimezone(UTC)
