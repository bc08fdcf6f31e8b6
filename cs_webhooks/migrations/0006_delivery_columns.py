"""New columns of the log.

Deliveries and calls are altered in separate migrations. One transaction that locked both tables
could deadlock with a running server.
"""

import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("cs_webhooks", "0005_gates_notices_schedule")]

    operations = [
        migrations.AddField(
            model_name="delivery",
            name="version",
            field=models.BigIntegerField(blank=True, null=True, verbose_name="version"),
        ),
        migrations.AddField(
            model_name="delivery",
            name="content_path",
            field=models.CharField(blank=True, max_length=255, null=True, verbose_name="URL path"),
        ),
        migrations.AddField(
            model_name="delivery",
            name="only_receiver",
            field=models.CharField(blank=True, max_length=255, null=True),
        ),
        # Only labels change here, so the database is left alone.
        migrations.SeparateDatabaseAndState(
            state_operations=[
                migrations.AlterField(
                    model_name="delivery",
                    name="received_at",
                    field=models.DateTimeField(
                        default=django.utils.timezone.now, verbose_name="received"
                    ),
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
                        "verbose_name_plural": "webhook log",
                    },
                ),
            ]
        ),
    ]
