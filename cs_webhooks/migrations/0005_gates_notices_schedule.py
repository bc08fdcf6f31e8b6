"""The new tables of 1.2.0, and new columns of the tables that webhooks do not write to."""

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("cs_webhooks", "0004_memory")]

    operations = [
        migrations.CreateModel(
            name="ScheduledTask",
            fields=[
                ("name", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("created_at", models.DateTimeField()),
                ("interval_started_at", models.DateTimeField(null=True)),
                ("revision", models.PositiveIntegerField(default=0)),
                ("running_since", models.DateTimeField(null=True)),
                ("running_by", models.CharField(blank=True, max_length=16)),
                ("lease_until", models.DateTimeField(null=True)),
                ("crashes", models.PositiveIntegerField(default=0)),
                ("started_at", models.DateTimeField(null=True)),
                ("ended_at", models.DateTimeField(null=True)),
                ("started_by", models.CharField(blank=True, max_length=16)),
                ("outcome", models.CharField(blank=True, max_length=16)),
                ("found", models.TextField(blank=True)),
                ("error", models.TextField(blank=True)),
                ("last_success_at", models.DateTimeField(null=True)),
                ("read_until", models.DateTimeField(null=True)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.AddField(
            model_name="process",
            name="live_until",
            field=models.DateTimeField(null=True),
        ),
        migrations.CreateModel(
            name="Notice",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("signal", models.CharField(max_length=40)),
                ("delivery_id", models.BigIntegerField(null=True)),
                ("burst_id", models.BigIntegerField(null=True)),
                ("receiver", models.CharField(blank=True, max_length=255)),
                ("since", models.DateTimeField(null=True)),
                ("text", models.TextField(blank=True)),
                ("due_at", models.DateTimeField()),
                ("tries", models.PositiveIntegerField(default=0)),
            ],
            options={
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
        migrations.AddField(
            model_name="laststate",
            name="content_mark",
            field=models.CharField(blank=True, max_length=32, null=True),
        ),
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
    ]
