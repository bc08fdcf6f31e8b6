from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("cs_webhooks", "0003_upgrade"),
    ]

    operations = [
        migrations.CreateModel(
            name="HandledExecution",
            fields=[
                ("key", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("sent_at", models.DateTimeField(db_index=True)),
                ("resource", models.CharField(max_length=32)),
                ("fingerprint", models.CharField(max_length=32)),
            ],
            options={
                "abstract": False,
                "default_permissions": (),
                "base_manager_name": "objects",
                "indexes": [models.Index(fields=["resource"], name="cs_execution_resource")],
            },
        ),
        migrations.CreateModel(
            name="LastState",
            fields=[
                ("key", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("endpoint", models.CharField(max_length=64)),
                ("resource", models.CharField(max_length=32)),
                ("received_at", models.DateTimeField()),
                ("version", models.BigIntegerField(null=True)),
                ("event_type", models.CharField(max_length=40)),
                ("uid", models.CharField(max_length=255)),
                ("content_type", models.CharField(max_length=255)),
                ("environment", models.TextField()),
                ("locale", models.TextField()),
            ],
            options={
                "abstract": False,
                "default_permissions": (),
                "base_manager_name": "objects",
                "indexes": [models.Index(fields=["resource"], name="cs_state_resource")],
            },
        ),
        migrations.CreateModel(
            name="SyncCursor",
            fields=[
                ("key", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("environments", models.JSONField(default=dict)),
            ],
            options={
                "abstract": False,
                "default_permissions": (),
                "base_manager_name": "objects",
            },
        ),
    ]
