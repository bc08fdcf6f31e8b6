"""The audit trail records a prune by hand. The table itself does not change."""

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("cs_webhooks", "0008_indexes"),
    ]

    operations = [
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
                    ("prune", "Prune"),
                ],
                max_length=8,
                verbose_name="action",
            ),
        ),
    ]
