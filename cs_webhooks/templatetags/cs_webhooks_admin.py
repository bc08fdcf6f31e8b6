"""The filters of the admin's templates. They are not for other templates."""

from django.template import Library

from ..admin import formatting

register = Library()

register.filter("cs_visible", formatting.visible, is_safe=True)
register.filter("cs_age", formatting.age)
register.filter("cs_badge", formatting.badge)
register.filter("cs_duration", formatting.duration)
register.filter("cs_error_name", formatting.error_name)
register.filter("cs_exact_time", formatting.exact_time)
register.filter("cs_last_name", formatting.last_name)
