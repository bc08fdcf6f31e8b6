"""A list whose URL was typed by hand says what it cannot filter by, where Django would give 500."""

from copy import copy
from typing import Any, cast

from django.contrib import messages
from django.contrib.admin.options import IncorrectLookupParameters
from django.contrib.admin.views.main import ChangeList
from django.core.exceptions import FieldError, ValidationError
from django.core.paginator import InvalidPage
from django.db import DataError, models
from django.http import HttpRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from .formatting import shorten

# Each database has its own dialect of these lookups, and its own error for a bad one.
_REFUSED_LOOKUPS = {"regex", "iregex", "range"}


class BadLookup(IncorrectLookupParameters):
    """A filter in the URL cannot work. The arguments are the names of the parameters at fault."""


class _CountingOptions:
    """A model's options, with the plural that is right after a number."""

    def __init__(self, options: object, row_name_plural: object) -> None:
        self._options = options
        self.verbose_name_plural = row_name_plural

    def __getattr__(self, name: str) -> Any:
        return getattr(self._options, name)


class CheckedChangeList(ChangeList):
    #: What several rows are called. The model's own plural is the name of the page.
    row_name_plural: object = _("audit records")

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

    @property
    def for_counting(self) -> "CheckedChangeList":
        """A copy for the admin's pagination, which would otherwise say "6 audit trail"."""
        changelist: Any = copy(self)
        changelist.opts = _CountingOptions(self.opts, self.row_name_plural)
        return cast(CheckedChangeList, changelist)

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
