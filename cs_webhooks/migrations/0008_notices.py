"""The table of signals that are owed, and deliveries that only one receiver gets."""

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("cs_webhooks", "0007_path_index"),
    ]

    operations = [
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
            model_name="call",
            name="announced",
            field=models.BooleanField(null=True),
        ),
        migrations.AddField(
            model_name="delivery",
            name="only_receiver",
            field=models.CharField(blank=True, max_length=255, null=True),
        ),
    ]
