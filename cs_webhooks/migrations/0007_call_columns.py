"""New columns and states of a call."""

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("cs_webhooks", "0006_delivery_columns")]

    operations = [
        migrations.AddField(
            model_name="call",
            name="announced",
            field=models.BooleanField(null=True),
        ),
        migrations.AddField(
            model_name="call",
            name="run_by",
            field=models.DateTimeField(null=True),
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
