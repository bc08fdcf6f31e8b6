"""One card for each receiver on the Receivers page."""

from dataclasses import dataclass
from typing import NamedTuple

from ..models import CallState
from ..operations.receivers import ErrorGroup, ReceiverSummary, capped, reports
from ..receivers.registry import SIGNALS, NoticeSignal
from .base import ModelAdmin, log_url
from .formatting import state_label, strip_module

_FAILING_STATES = (CallState.FAILED, CallState.RETRYING)
# Successes come first, then failures, then the other states.
_STATE_ORDER = tuple(dict.fromkeys((CallState.SUCCEEDED, *_FAILING_STATES, *CallState)))
_MAX_ERROR_GROUPS = 20


class StateCount(NamedTuple):
    state: str
    label: str
    count_text: str
    url: str


class ConnectionGroup(NamedTuple):
    """Signals that share their filters, with those filters written as `connect` takes them."""

    signals: list[str]
    filters: list[str]


@dataclass(frozen=True)
class ReceiverCard:
    report: ReceiverSummary
    module: str
    connections: list[ConnectionGroup]
    #: False for a receiver of notices alone. A notice is sent at once and stores no call, so its
    #: receiver can be neither paused nor run on past deliveries.
    makes_calls: bool
    counts: list[StateCount]
    #: The log, filtered to the receiver's failures. None if there are none.
    failing_url: str | None
    #: Each group of errors, with the URL of its rows in the log.
    errors: list[tuple[ErrorGroup, str]]
    errors_not_shown: int


def build_cards(model_admin: ModelAdmin) -> list[ReceiverCard]:
    """Return the cards, with the receivers that need attention first."""
    return [_build_card(model_admin, report) for report in sorted(reports(), key=_rank_urgency)]


def _build_card(model_admin: ModelAdmin, report: ReceiverSummary) -> ReceiverCard:
    def rows_url(**filters: str) -> str:
        return log_url(model_admin, receiver=report.name, **filters)

    signals = [SIGNALS.get(connection.signal) for connection in report.connections]
    return ReceiverCard(
        report=report,
        module=report.name.removesuffix(strip_module(report.name)),
        connections=_group_connections(report),
        makes_calls=any(not isinstance(signal, NoticeSignal) for signal in signals),
        counts=[
            StateCount(
                state, state_label(state), capped(report.counts[state]), rows_url(state=state)
            )
            for state in _STATE_ORDER
            if report.counts[state]
        ],
        failing_url=rows_url(state=",".join(_FAILING_STATES)) if _is_failing(report) else None,
        errors=[
            (group, rows_url(error=group.type, place=group.place))
            for group in report.errors[:_MAX_ERROR_GROUPS]
        ],
        errors_not_shown=len(report.errors[_MAX_ERROR_GROUPS:]),
    )


def _is_failing(report: ReceiverSummary) -> bool:
    return any(report.counts[state] for state in _FAILING_STATES)


def _rank_urgency(report: ReceiverSummary) -> tuple[bool, ...]:
    """Sort failing receivers first, then paused ones, and those that are not connected last."""
    return not _is_failing(report), not report.paused, not report.connections


def _group_connections(report: ReceiverSummary) -> list[ConnectionGroup]:
    signals_by_filters: dict[tuple[str, ...], list[str]] = {}
    for signal, filters in report.connections:
        written = tuple(f"{name}={_format_option(value)}" for name, value in filters.items())
        signals_by_filters.setdefault(written, []).append(signal)
    return [
        ConnectionGroup(signals, list(filters)) for filters, signals in signals_by_filters.items()
    ]


def _format_option(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
