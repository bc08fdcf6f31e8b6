from tests.settings import *  # noqa: F403
from tests.settings import DATABASES

DATABASES["default"]["ENGINE"] = "django_tenants.postgresql_backend"
DATABASE_ROUTERS = ["django_tenants.routers.TenantSyncRouter"]
SHARED_APPS = ["django_tenants", "tests.deployments.tenants", "django.contrib.contenttypes"]
SHARED_APPS += ["django_tasks_db"]
TENANT_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "cs_webhooks", "tests.app"]
INSTALLED_APPS = [*dict.fromkeys(SHARED_APPS + TENANT_APPS), "django.contrib.admin"]
SILENCED_SYSTEM_CHECKS = ["admin.E406", "admin.E408", "admin.E409", "admin.E410"]
TENANT_MODEL, TENANT_DOMAIN_MODEL = "tenants.Customer", "tenants.Domain"
MIDDLEWARE = ["django_tenants.middleware.main.TenantMainMiddleware"]
ALLOWED_HOSTS = [".localhost"]
