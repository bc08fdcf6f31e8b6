"""How a fake stack's Delivery API answers a request for entries or assets."""

import json
from collections.abc import Sequence
from typing import Any

from ..events.lookup import dig, first_text, several
from .stack_content import Json, Place, SyncItem
from .stack_requests import Refusal, Request, Unsupported

_PARAMETERS = (
    "locale",
    "include[]",
    "include_fallback",
    "include_branch",
    # These three ask for what the answer has anyway, or for what a fake stack has none of.
    "include_publish_details",
    "include_reference_content_type_uid",
    "include_metadata",
)
_LIST_PARAMETERS = ("query", "skip", "limit", "include_count")
_PAGE_SIZE = 100


class ContentReader:
    """Answers one request. A `content_type` of None stands for assets."""

    def __init__(self, request: Request, locales: Sequence[str], variant: str | None) -> None:
        """`locales` has the locale that was asked for, and then the fallbacks to try."""
        if variant and "," in variant:
            raise Unsupported("several variants in one request")
        self._request = request
        self._served = request.branch.served
        self._locales = locales
        self._variant = variant

    def get_one(self, content_type: str | None, uid: str) -> Json:
        self._check_parameters()
        publish = self._find(uid)
        if publish is None or publish.content_type != content_type:
            status, code = (422, 141) if content_type else (404, 145)
            raise Refusal(status, code, "uid", "The requested object doesn't exist.")
        return {"entry" if content_type else "asset": self._render(publish)}

    def get_list(self, content_type: str | None) -> Json:
        self._check_parameters(*_LIST_PARAMETERS)
        publishes = [self._find(uid) for uid in sorted(self._choose_uids())]
        found = [each for each in publishes if each and each.content_type == content_type]
        skip = self._request.get_number("skip", 0)
        limit = min(self._request.get_number("limit", _PAGE_SIZE), _PAGE_SIZE)
        page = [self._render(publish) for publish in found[skip : skip + limit]]
        content: Json = {"entries" if content_type else "assets": page}
        if self._request.get("include_count") == "true":
            content["count"] = len(found)
        return content

    def _check_parameters(self, *more: str) -> None:
        paths = ["BASE", *self._included_paths]
        selections = [f"{verb}[{path}][]" for verb in ("only", "except") for path in paths]
        self._request.refuse_other_parameters([*_PARAMETERS, *selections, *more])

    def _choose_uids(self) -> set[str]:
        text = self._request.get("query") or "{}"
        try:
            query = json.loads(text)
        except ValueError:
            query = None
        if query == {}:
            return {place.uid for place in self._served.publishes}
        uids = several(dig(query, "uid", "$in"))
        if query == {"uid": {"$in": uids}}:
            return set(map(str, uids))
        uid = first_text(dig(query, "uid"))
        if uid and query == {"uid": uid}:
            return {uid}
        raise Unsupported(f"a query other than by uid: {text}")

    def _find(self, uid: str) -> SyncItem | None:
        place = Place(uid, self._request.environment, self._locales[0])
        return self._served.find(place, self._locales)

    def _render(self, publish: SyncItem) -> Json:
        data = self._served.render(publish, self._variant)
        if self._request.get("include_branch") == "true":
            data["_branch"] = self._request.branch.uid
        return self._select_fields(self._include_references(data, ""), "BASE")

    @property
    def _included_paths(self) -> set[str]:
        """The paths in `include[]`, and each path that leads to one of them."""
        paths = [path.split(".") for path in self._request.query.get("include[]", ())]
        return {".".join(path[: end + 1]) for path in paths for end in range(len(path))}

    def _include_references(self, fields: Json, prefix: str) -> Json:
        """`prefix` is the path to `fields`, which are those of an entry, a group or a block."""
        included = self._included_paths
        return {
            name: self._include(value, prefix + name) if prefix + name in included else value
            for name, value in fields.items()
        }

    def _include(self, value: Any, path: str) -> Any:
        if isinstance(value, list):
            return [self._include(item, path) for item in value]
        # An old content type has plain uids for references.
        publish = self._find(first_text(dig(value, "uid"), value) or "")
        if publish and publish.content_type:
            entry = self._served.render(publish, self._variant)
            entry["_content_type_uid"] = publish.content_type
            return self._select_fields(self._include_references(entry, f"{path}."), path)
        return self._include_references(value, f"{path}.") if isinstance(value, dict) else value

    def _select_fields(self, data: Json, path: str) -> Json:
        query = self._request.query
        wanted = {"uid", *query.get(f"only[{path}][]", data)}
        wanted -= set(query.get(f"except[{path}][]", ()))
        return {name: value for name, value in data.items() if name in wanted}
