"""A list whose URL was typed by hand says what it cannot filter by, where Django would give 500."""

from typing import Any

from django.contrib import messages
from django.contrib.admin.options import IncorrectLookupParameters
from django.contrib.admin.views.main import ChangeList
from django.core.exceptions import FieldError, ValidationError
from django.core.paginator import InvalidPage
from django.db import DataError, models
from django.http import HttpRequest
from django.utils.translation import gettext

from .formatting import shorten

# Each database has its own dialect of these lookups, and its own error for a bad one.
_REFUSED_LOOKUPS = {"regex", "iregex", "range"}


class BadLookup(IncorrectLookupParameters):
    """A filter in the URL cannot work. The arguments are the names of the parameters at fault."""


class CheckedChangeList(ChangeList):
    def __init__(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        try:
            super().__init__(request, *args, **kwargs)
        except (
            IncorrectLookupParameters,
            # Django checks many values only as it writes or runs the query.
            ArithmeticError,
            DataError,
            FieldError,
            ValidationError,
            ValueError,
        ) as error:
            if isinstance(error.__context__, InvalidPage):
                raise
            names = error.args if isinstance(error, BadLookup) else self.get_filters_params()
            if names:
                text = gettext("The list cannot filter by %(names)s as given, so it shows all.")
                messages.error(request, text % {"names": shorten(", ".join(names), 200)})
            elif not isinstance(error, IncorrectLookupParameters):
                raise
            raise IncorrectLookupParameters(error) from error

    def get_queryset(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        opaque = models.JSONField | models.BinaryField
        opaque_columns = {field.name for field in self.opts.fields if isinstance(field, opaque)}
        for name, values in self.filter_params.items():
            column, *lookups = name.split("__")
            # PostgreSQL cannot even compare a NUL.
            has_nul = "\0" in "".join(values)
            if has_nul or column in opaque_columns or _REFUSED_LOOKUPS.intersection(lookups):
                raise BadLookup(name)
        return super().get_queryset(request, *args, **kwargs)
