"""A site on django-tenants, whose log is in each tenant's schema."""
