"""The filters of the admin's templates. They are not for other templates."""

from django.template import Library

from ..admin import wording

register = Library()

register.filter("cs_visible", wording.visible, is_safe=True)
register.filter("cs_age", wording.age)
register.filter("cs_badge", wording.badge)
register.filter("cs_duration", wording.duration)
register.filter("cs_error_name", wording.error_name)
register.filter("cs_exact_time", wording.exact_time)
register.filter("cs_last_name", wording.last_name)
