from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("cs_webhooks", "0004_memory"),
    ]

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
    ]
