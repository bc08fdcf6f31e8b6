"""The health of the app, for a project's own checks and dashboards."""

from .operations import health, status
from .operations.status_figures import StatusFigures

__all__ = ["get_status"]


def get_status(
    *,
    max_overdue: float = health.OVERDUE_SECONDS,
    max_running: float = health.MAX_RUNNING_SECONDS,
    max_silence: float | None = None,
    count_all: bool = True,
) -> StatusFigures:
    """Return what `cs_webhooks_status --json` prints, with its times as datetimes.

    The limits are the command's, in seconds. Without `count_all`, each count stops at 1,001, so
    that a longer log takes no longer.
    """
    return status.report(max_overdue, max_running, max_silence, count_all=count_all)
