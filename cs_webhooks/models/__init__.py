"""These tables are the only source of truth: a runner only says when to poll them."""

from .base import database as database
from .base import in_transaction as in_transaction
from .calls import Call as Call
from .calls import Pause as Pause
from .calls import Receiver as Receiver
from .choices import UNFINISHED as UNFINISHED
from .choices import CallState as CallState
from .choices import Origin as Origin
from .choices import Status as Status
from .choices import Trigger as Trigger
from .gates import Gate as Gate
from .log import Attempt, Delivery
from .log import AuditRecord as AuditRecord
from .log import Burst as Burst
from .log import Job as Job
from .log import memberships as memberships
from .memory import HandledExecution as HandledExecution
from .memory import LastState as LastState
from .memory import SyncCursor as SyncCursor
from .notices import Notice as Notice
from .processes import Process as Process
from .schedule import ScheduledTask as ScheduledTask
from .schedule import TaskOutcome as TaskOutcome

__all__ = ["Attempt", "Delivery"]
