"""New columns for queues, batches, prerequisites, rates and time limits. All may be NULL."""

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("cs_webhooks", "0009_audit_prune"),
    ]

    operations = [
        migrations.AddField(
            model_name="call",
            name="batch",
            field=models.BigIntegerField(null=True),
        ),
        migrations.AddField(
            model_name="call",
            name="failed_as_probe",
            field=models.BooleanField(null=True),
        ),
        migrations.AddField(
            model_name="call",
            name="prerequisites",
            field=models.JSONField(null=True),
        ),
        migrations.AddField(
            model_name="call",
            name="replaced_by",
            field=models.JSONField(null=True),
        ),
        migrations.AddField(
            model_name="call",
            name="replaces_prerequisite",
            field=models.BooleanField(null=True),
        ),
        migrations.AddField(
            model_name="call",
            name="result",
            field=models.TextField(null=True),
        ),
        migrations.AddField(
            model_name="gate",
            name="changed_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="gate",
            name="late_call",
            field=models.JSONField(null=True),
        ),
        migrations.AddField(
            model_name="gate",
            name="next_start_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="gate",
            name="rate_limited_until",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="process",
            name="lost_threads",
            field=models.JSONField(null=True),
        ),
        migrations.AlterField(
            model_name="call",
            name="state",
            field=models.CharField(
                choices=[
                    ("queued", "Queued"),
                    ("running", "Running"),
                    ("delayed", "Delayed"),
                    ("postponed", "Postponed"),
                    ("retrying", "Retrying"),
                    ("waiting", "Waiting"),
                    ("paused", "Paused"),
                    ("receiver_down", "Receiver is down"),
                    ("throttled", "Throttled"),
                    ("batching", "Waiting for a batch"),
                    ("blocked", "Waiting for another receiver"),
                    ("elsewhere", "Left to another process"),
                    ("succeeded", "Succeeded"),
                    ("gathered", "Joined a burst"),
                    ("failed", "Failed"),
                    ("skipped", "Skipped"),
                    ("discarded", "Discarded"),
                ],
                max_length=16,
            ),
        ),
    ]
