"""Indent and colour the start of a body without parsing it, so a broken or huge one shows too."""

import json
import re
from html import escape

from django.utils.safestring import SafeString, mark_safe

from ..shared.formatting import spell_out_controls

SHOWN_BYTES = 64 * 1024
_MAX_INDENT_LEVELS = 20
_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*+"?)(?P<key>\s*+:)?
      | (?P<empty>\{\s*+\}|\[\s*+\])
      | (?P<open>[{\[]) | (?P<close>[}\]]) | (?P<comma>,)
      | (?P<literal>[^\s"{}\[\],][^"{}\[\],]*+)""",
    re.VERBOSE | re.DOTALL,
)


def highlight(body: bytes) -> SafeString:
    """Return the body as HTML. Valid JSON keeps its values, so a copy can stand for the body."""
    text = _decode(body[:SHOWN_BYTES])
    parts = []
    depth = 0
    for token in _TOKEN.finditer(text):
        kind = token.lastgroup
        source = escape(spell_out_controls(token.group().strip()), quote=False)
        if kind == "open":
            depth += 1
        elif kind == "close":
            depth = max(0, depth - 1)
        line_break = "\n" + "  " * min(depth, _MAX_INDENT_LEVELS)
        if kind in ("open", "comma"):
            parts.append(source + line_break)
        elif kind == "close":
            parts.append(line_break + source)
        elif kind == "empty":
            parts.append(source[0] + source[-1])
        elif kind == "key":
            parts.append(f'<span class="cs-key">{source}</span> ')
        else:
            parts.append(f'<span class="cs-{kind}">{source}</span>')
    return mark_safe("".join(parts))


def _decode(body: bytes) -> str:
    try:
        # The event parser decodes a body in the same way.
        return body.decode(json.detect_encoding(body), errors="surrogatepass")
    except UnicodeDecodeError:
        return body.decode(json.detect_encoding(body), errors="replace")
