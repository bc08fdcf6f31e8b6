"""A request to a fake stack's API, and the errors with which the stack refuses one."""

from collections.abc import Collection
from dataclasses import dataclass

from .stack_content import Branch, Json


class Refusal(Exception):
    """Ends a request with an error in Contentstack's format."""

    def __init__(self, status: int, code: int, parameter: str | None, message: str) -> None:
        self.status = status
        errors = {parameter: ["is not valid."]} if parameter else {}
        self.content: Json = {"error_message": message, "error_code": code, "errors": errors}


class Unsupported(Refusal):
    """Contentstack might answer the request, but the fake stack cannot."""

    def __init__(self, what: str) -> None:
        super().__init__(400, 400, None, f"The fake stack does not support {what}.")


@dataclass(frozen=True)
class Request:
    """A request whose token, branch and locale the stack has accepted."""

    branch: Branch
    environment: str
    query: dict[str, list[str]]

    def get(self, parameter: str) -> str | None:
        return self.query[parameter][-1] if parameter in self.query else None

    def get_number(self, parameter: str, default: int) -> int:
        value = self.get(parameter) or str(default)
        if not value.isdecimal():
            raise Refusal(422, 141, parameter, f"{parameter} is not a number.")
        return int(value)

    def refuse_other_parameters(self, supported: Collection[str]) -> None:
        for parameter in self.query:
            if parameter not in ("cb", "environment", *supported):
                raise Unsupported(f"the parameter {parameter}")
