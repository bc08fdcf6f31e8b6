"""The audit trail counts what was done, and keeps nothing of an erased entry but its uid."""

import pytest

from cs_webhooks.models import AuditRecord
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command
from tests.support.sending import send

from .pages import AUDIT, RECEIVERS, press, text

pytestmark = pytest.mark.django_db


def test_a_resume_counts_every_call_that_has_waited(admin, connect):
    index = connect(dispatch_uid="shop.index")
    send(uid="done")
    press(admin, admin.get(RECEIVERS), "Pause")
    for version in (1, 2, 3):
        send(uid="a", version=version), send(uid="b", version=version)
    press(admin, admin.get(RECEIVERS), "Resume")
    assert (len(index.calls), AuditRecord.objects.get(action="resume").count) == (7, 6)


def test_a_prune_by_hand_is_recorded(admin):
    DeliveryFactory.create_batch(2, received_at=ago(days=9)), DeliveryFactory()
    command("prune", "--days=8", "--dry-run")
    command("prune", "--days=8", "--include-failed")
    record = AuditRecord.objects.get()
    assert (record.count, "command line" in record.username) == (2, True)
    assert "Prune 2 deliveries older than 8 days, failed ones too" in text(admin.get(AUDIT))
