import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("cs_webhooks", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Call",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("number", models.PositiveIntegerField()),
                ("signal", models.CharField(max_length=40)),
                ("receiver", models.CharField(max_length=255, verbose_name="receiver")),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("queued", "Queued"),
                            ("running", "Running"),
                            ("delayed", "Delayed"),
                            ("postponed", "Postponed"),
                            ("retrying", "Retrying"),
                            ("waiting", "Waiting"),
                            ("paused", "Paused"),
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
                ("tries", models.PositiveIntegerField(default=0)),
                ("line", models.CharField(max_length=32, null=True)),
                ("position", models.BigIntegerField()),
                ("due_at", models.DateTimeField(null=True)),
                ("planned_at", models.DateTimeField(null=True)),
                ("changed_at", models.DateTimeField()),
                ("outcome", models.CharField(blank=True, max_length=16)),
                ("duration", models.FloatField(null=True)),
                ("error_type", models.CharField(blank=True, max_length=200)),
                ("error_place", models.CharField(blank=True, max_length=200)),
                ("error_message", models.CharField(blank=True, max_length=500)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="Process",
            fields=[
                ("key", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("host", models.CharField(max_length=255)),
                ("pid", models.PositiveIntegerField()),
                ("kind", models.CharField(max_length=16)),
                ("threads", models.PositiveIntegerField()),
                ("receivers", models.JSONField()),
                ("started_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("seen_at", models.DateTimeField()),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.CreateModel(
            name="Receiver",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.CharField(max_length=255, verbose_name="receiver")),
                ("key", models.CharField(max_length=32)),
                ("paused_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("paused_by", models.CharField(blank=True, max_length=255)),
            ],
            options={
                "verbose_name": "receiver",
                "verbose_name_plural": "receivers",
                "permissions": [("pause_receiver", "Can pause and resume receiver")],
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.AlterModelOptions(
            name="attempt",
            options={"base_manager_name": "objects", "default_permissions": (), "ordering": ["id"]},
        ),
        migrations.AlterModelOptions(
            name="auditrecord",
            options={
                "base_manager_name": "objects",
                "default_permissions": ("view",),
                "verbose_name": "audit record",
                "verbose_name_plural": "audit trail",
            },
        ),
        migrations.AlterModelOptions(
            name="burst",
            options={"base_manager_name": "objects", "default_permissions": ()},
        ),
        migrations.AlterModelOptions(
            name="delivery",
            options={
                "base_manager_name": "objects",
                "default_permissions": ("view",),
                "permissions": [
                    ("retry_delivery", "Can retry delivery"),
                    ("replay_delivery", "Can replay delivery"),
                    ("discard_delivery", "Can discard delivery"),
                    ("erase_delivery", "Can erase delivery"),
                ],
                "verbose_name": "delivery",
                "verbose_name_plural": "deliveries",
            },
        ),
        migrations.AddField(
            model_name="delivery",
            name="traceparent",
            field=models.CharField(blank=True, max_length=55, null=True),
        ),
        migrations.AlterField(
            model_name="attempt",
            name="trigger",
            field=models.CharField(
                choices=[
                    ("received", "Arrival"),
                    ("backfill", "Backfill"),
                    ("sync", "Reconciling"),
                    ("schedule", "Schedule"),
                    ("takeover", "Takeover of an expired lease"),
                    ("resent", "Contentstack sent it again"),
                    ("retry", "Manual retry"),
                    ("replay", "Manual replay"),
                ],
                max_length=16,
            ),
        ),
        migrations.AlterField(
            model_name="auditrecord",
            name="action",
            field=models.CharField(
                choices=[
                    ("retry", "Retry"),
                    ("replay", "Replay"),
                    ("export", "Export"),
                    ("pause", "Pause"),
                    ("resume", "Resume"),
                    ("discard", "Discard"),
                    ("erase", "Erase"),
                ],
                max_length=8,
                verbose_name="action",
            ),
        ),
        migrations.AlterField(
            model_name="burst",
            name="status",
            field=models.CharField(
                choices=[
                    ("pending", "Pending"),
                    ("processing", "Processing"),
                    ("succeeded", "Succeeded"),
                    ("retrying", "Retrying"),
                    ("failed", "Failed"),
                    ("unhandled", "Unhandled"),
                    ("duplicate", "Duplicate"),
                    ("skipped", "Skipped"),
                    ("discarded", "Discarded"),
                    ("rejected", "Rejected"),
                ],
                default="pending",
                max_length=16,
                verbose_name="status",
            ),
        ),
        migrations.AlterField(
            model_name="delivery",
            name="origin",
            field=models.CharField(
                choices=[
                    ("http", "Received over HTTP"),
                    ("local", "Sent locally"),
                    ("backfill", "Backfilled"),
                    ("sync", "Found by reconciling"),
                ],
                default="http",
                max_length=8,
                verbose_name="origin",
            ),
        ),
        migrations.AlterField(
            model_name="delivery",
            name="status",
            field=models.CharField(
                choices=[
                    ("pending", "Pending"),
                    ("processing", "Processing"),
                    ("succeeded", "Succeeded"),
                    ("retrying", "Retrying"),
                    ("failed", "Failed"),
                    ("unhandled", "Unhandled"),
                    ("duplicate", "Duplicate"),
                    ("skipped", "Skipped"),
                    ("discarded", "Discarded"),
                    ("rejected", "Rejected"),
                ],
                default="pending",
                max_length=16,
                verbose_name="status",
            ),
        ),
        migrations.AddField(
            model_name="call",
            name="burst",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="calls",
                to="cs_webhooks.burst",
            ),
        ),
        migrations.AddField(
            model_name="call",
            name="delivery",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="calls",
                to="cs_webhooks.delivery",
            ),
        ),
        migrations.AddConstraint(
            model_name="receiver",
            constraint=models.UniqueConstraint(fields=("key",), name="cs_receiver_key"),
        ),
        migrations.AddIndex(
            model_name="call",
            index=models.Index(fields=["line", "position"], name="cs_call_line"),
        ),
        migrations.AddIndex(
            model_name="call",
            index=models.Index(fields=["receiver", "state", "changed_at"], name="cs_call_receiver"),
        ),
    ]
