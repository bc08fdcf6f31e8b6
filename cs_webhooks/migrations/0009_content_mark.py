from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("cs_webhooks", "0008_notices")]

    operations = [
        migrations.AddField(
            model_name="laststate",
            name="content_mark",
            field=models.CharField(blank=True, max_length=32, null=True),
        ),
    ]
