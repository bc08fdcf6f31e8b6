"""The table of gates, the deadline of `max_wait`, and two more states of a call."""

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("cs_webhooks", "0009_content_mark"),
    ]

    operations = [
        migrations.CreateModel(
            name="Gate",
            fields=[
                ("key", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("name", models.CharField(max_length=255)),
                ("failing_since", models.DateTimeField(null=True)),
                ("failed_resources", models.JSONField(default=dict)),
                ("failed_job", models.CharField(blank=True, max_length=40)),
                ("down_since", models.DateTimeField(null=True)),
                ("failed_probes", models.PositiveIntegerField(default=0)),
                ("next_probe_at", models.DateTimeField(null=True)),
                ("probe_job", models.CharField(blank=True, max_length=40)),
                ("recovered_at", models.DateTimeField(null=True)),
                ("concurrency", models.PositiveIntegerField(null=True)),
                ("opened_at", models.DateTimeField(null=True)),
                ("check_at", models.DateTimeField(null=True)),
                ("task_enqueued_for", models.DateTimeField(null=True)),
                ("filled_threads_at", models.DateTimeField(null=True)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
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
