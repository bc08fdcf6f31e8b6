import django.db.models.deletion
import django.utils.timezone
from django.conf import settings
from django.db import migrations, models
from django.db.backends.base.schema import BaseDatabaseSchemaEditor


def compress_bodies_with_lz4(apps: object, editor: BaseDatabaseSchemaEditor) -> None:
    """PostgreSQL's default compression takes longer than all the rest of storing a large body."""
    if editor.connection.vendor != "postgresql":
        return
    with editor.connection.cursor() as cursor:
        cursor.execute(
            "SELECT 1 FROM pg_settings "
            "WHERE name = 'default_toast_compression' AND 'lz4' = ANY(enumvals)"
        )
        if cursor.fetchone():
            editor.execute("ALTER TABLE cs_webhooks_delivery ALTER body SET COMPRESSION lz4")


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="Delivery",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("pending", "Pending"),
                            ("processing", "Processing"),
                            ("succeeded", "Succeeded"),
                            ("retrying", "Retrying"),
                            ("failed", "Failed"),
                            ("unhandled", "Unhandled"),
                            ("duplicate", "Duplicate"),
                            ("skipped", "Skipped"),
                            ("rejected", "Rejected"),
                        ],
                        default="pending",
                        max_length=16,
                        verbose_name="status",
                    ),
                ),
                ("reason", models.CharField(blank=True, max_length=32, verbose_name="reason")),
                ("attempt_count", models.PositiveIntegerField(default=0, verbose_name="attempts")),
                (
                    "next_attempt_at",
                    models.DateTimeField(blank=True, null=True, verbose_name="next attempt"),
                ),
                ("resource", models.CharField(blank=True, max_length=32)),
                ("held_resource", models.CharField(blank=True, max_length=32, null=True)),
                ("revision", models.PositiveIntegerField(default=0)),
                ("progress", models.JSONField(blank=True, null=True)),
                ("request", models.JSONField(blank=True, null=True)),
                ("endpoint", models.CharField(max_length=64, verbose_name="endpoint")),
                (
                    "received_at",
                    models.DateTimeField(
                        default=django.utils.timezone.now, verbose_name="called at"
                    ),
                ),
                (
                    "origin",
                    models.CharField(
                        choices=[
                            ("http", "Received over HTTP"),
                            ("local", "Sent locally"),
                            ("backfill", "Backfilled"),
                        ],
                        default="http",
                        max_length=8,
                        verbose_name="origin",
                    ),
                ),
                ("method", models.CharField(default="POST", max_length=16)),
                ("url", models.CharField(blank=True, max_length=500)),
                ("remote_address", models.CharField(blank=True, max_length=45)),
                ("headers", models.JSONField(blank=True, default=dict)),
                ("body", models.BinaryField()),
                ("body_size", models.PositiveBigIntegerField(default=0)),
                (
                    "response_status",
                    models.PositiveSmallIntegerField(blank=True, null=True, verbose_name="answer"),
                ),
                ("detail", models.CharField(blank=True, max_length=500)),
                ("unlogged_rejections", models.PositiveBigIntegerField(default=0)),
                (
                    "event_type",
                    models.CharField(blank=True, max_length=40, verbose_name="event type"),
                ),
                ("module", models.CharField(blank=True, max_length=64, verbose_name="module")),
                ("action", models.CharField(blank=True, max_length=64, verbose_name="action")),
                ("uid", models.CharField(blank=True, max_length=255)),
                ("title", models.CharField(blank=True, max_length=255, verbose_name="title")),
                (
                    "content_type",
                    models.CharField(blank=True, max_length=255, verbose_name="content type"),
                ),
                ("branch", models.CharField(blank=True, max_length=255, verbose_name="branch")),
                ("environment", models.TextField(blank=True, verbose_name="environment")),
                ("locale", models.TextField(blank=True, verbose_name="locale")),
                ("variant_uid", models.CharField(blank=True, max_length=255)),
                ("release_uid", models.CharField(blank=True, max_length=255)),
                ("request_id", models.CharField(blank=True, max_length=255)),
                ("execution_uid", models.CharField(blank=True, max_length=255, null=True)),
                ("fingerprint", models.CharField(blank=True, max_length=32)),
                ("digest", models.CharField(blank=True, max_length=32)),
                ("first_of_fingerprint", models.BooleanField(blank=True, null=True)),
                ("known_superseded", models.BooleanField(default=False)),
                (
                    "duplicate_of",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="duplicates",
                        to="cs_webhooks.delivery",
                    ),
                ),
            ],
            options={
                "verbose_name": "delivery",
                "verbose_name_plural": "deliveries",
                "permissions": [
                    ("retry_delivery", "Can retry delivery"),
                    ("replay_delivery", "Can replay delivery"),
                ],
                "default_permissions": ("view",),
            },
        ),
        migrations.CreateModel(
            name="Burst",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("pending", "Pending"),
                            ("processing", "Processing"),
                            ("succeeded", "Succeeded"),
                            ("retrying", "Retrying"),
                            ("failed", "Failed"),
                            ("unhandled", "Unhandled"),
                            ("duplicate", "Duplicate"),
                            ("skipped", "Skipped"),
                            ("rejected", "Rejected"),
                        ],
                        default="pending",
                        max_length=16,
                        verbose_name="status",
                    ),
                ),
                ("reason", models.CharField(blank=True, max_length=32, verbose_name="reason")),
                ("attempt_count", models.PositiveIntegerField(default=0, verbose_name="attempts")),
                (
                    "next_attempt_at",
                    models.DateTimeField(blank=True, null=True, verbose_name="next attempt"),
                ),
                ("resource", models.CharField(blank=True, max_length=32)),
                ("held_resource", models.CharField(blank=True, max_length=32, null=True)),
                ("revision", models.PositiveIntegerField(default=0)),
                ("progress", models.JSONField(blank=True, null=True)),
                ("request", models.JSONField(blank=True, null=True)),
                ("receiver", models.CharField(max_length=255)),
                ("opened_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("open_resource", models.CharField(blank=True, max_length=32, null=True)),
                (
                    "deliveries",
                    models.ManyToManyField(related_name="bursts", to="cs_webhooks.delivery"),
                ),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="Attempt",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("username", models.CharField(blank=True, max_length=255, verbose_name="user")),
                ("started_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "trigger",
                    models.CharField(
                        choices=[
                            ("received", "Arrival"),
                            ("backfill", "Backfill"),
                            ("schedule", "Schedule"),
                            ("takeover", "Takeover of an expired lease"),
                            ("resent", "Contentstack sent it again"),
                            ("retry", "Manual retry"),
                            ("replay", "Manual replay"),
                        ],
                        max_length=16,
                    ),
                ),
                ("results", models.JSONField(blank=True, default=list)),
                (
                    "user",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
                (
                    "burst",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="attempts",
                        to="cs_webhooks.burst",
                    ),
                ),
                (
                    "delivery",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="attempts",
                        to="cs_webhooks.delivery",
                    ),
                ),
            ],
            options={
                "ordering": ["id"],
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="AuditRecord",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("username", models.CharField(blank=True, max_length=255, verbose_name="user")),
                (
                    "created_at",
                    models.DateTimeField(default=django.utils.timezone.now, verbose_name="time"),
                ),
                (
                    "action",
                    models.CharField(
                        choices=[("retry", "Retry"), ("replay", "Replay"), ("export", "Export")],
                        max_length=8,
                        verbose_name="action",
                    ),
                ),
                ("count", models.PositiveBigIntegerField(verbose_name="deliveries")),
                ("scope", models.CharField(blank=True, max_length=500, verbose_name="selection")),
                ("token", models.CharField(blank=True, max_length=32, null=True)),
                (
                    "user",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "verbose_name": "audit record",
                "verbose_name_plural": "audit trail",
                "default_permissions": ("view",),
                "constraints": [models.UniqueConstraint(fields=("token",), name="cs_audit_token")],
            },
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(fields=["next_attempt_at", "id"], name="cs_delivery_due"),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(fields=["resource", "next_attempt_at"], name="cs_delivery_line"),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(fields=["received_at", "id"], name="cs_delivery_time"),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(fields=["status", "received_at", "id"], name="cs_delivery_status"),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(fields=["endpoint", "received_at"], name="cs_delivery_endpoint"),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(fields=["uid"], name="cs_delivery_uid"),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(fields=["release_uid"], name="cs_delivery_release"),
        ),
        migrations.AddIndex(
            model_name="delivery",
            index=models.Index(fields=["request_id"], name="cs_delivery_request"),
        ),
        migrations.AddConstraint(
            model_name="delivery",
            constraint=models.UniqueConstraint(fields=("held_resource",), name="cs_delivery_lock"),
        ),
        migrations.AddConstraint(
            model_name="delivery",
            constraint=models.UniqueConstraint(
                fields=("fingerprint", "first_of_fingerprint"), name="cs_delivery_fingerprint"
            ),
        ),
        migrations.AddConstraint(
            model_name="delivery",
            constraint=models.UniqueConstraint(
                fields=("execution_uid", "endpoint"), name="cs_delivery_execution"
            ),
        ),
        migrations.AddIndex(
            model_name="burst",
            index=models.Index(fields=["next_attempt_at"], name="cs_burst_due"),
        ),
        migrations.AddIndex(
            model_name="burst",
            index=models.Index(fields=["resource", "next_attempt_at"], name="cs_burst_line"),
        ),
        migrations.AddConstraint(
            model_name="burst",
            constraint=models.UniqueConstraint(fields=("held_resource",), name="cs_burst_lock"),
        ),
        migrations.AddConstraint(
            model_name="burst",
            constraint=models.UniqueConstraint(fields=("open_resource",), name="cs_burst_open"),
        ),
        migrations.RunPython(compress_bodies_with_lz4, migrations.RunPython.noop, atomic=False),
    ]
