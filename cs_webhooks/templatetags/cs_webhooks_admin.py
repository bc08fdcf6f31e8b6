"""The filters of the admin's templates. Other templates must not rely on them."""

from django.template import Library

from ..admin.shared import event_text, formatting
from ..operations import error_text
from ..operations.answers import events, live

register = Library()

register.simple_tag(events.find_last_prune, name="cs_last_prune")
register.filter("cs_can_ask_about", live.can_ask_about)
register.filter("cs_visible", formatting.spell_out_controls, is_safe=True)
register.filter("cs_event", event_text.describe_event)
register.filter("cs_handled", event_text.describe_handling)
register.filter("cs_version", formatting.format_version)
register.filter("cs_shorten", lambda text, length: formatting.shorten(text or "", length))
register.filter("cs_age", formatting.render_age)
register.filter("cs_time_until", formatting.render_time_until)
register.filter("cs_next_minute", formatting.round_up_to_minute, expects_localtime=True)
register.filter("cs_badge", formatting.render_badge)
register.filter("cs_duration", formatting.format_duration)
register.filter("cs_error_name", formatting.format_error_type)
register.filter("cs_error_heading", error_text.find_heading)
register.filter("cs_masked", error_text.mask_error)
register.filter("cs_exact_time", formatting.format_exact_time)
register.filter("cs_last_name", formatting.strip_module)
