"""Indent and colour the start of a body without parsing it, so a broken or huge one shows too."""

import json
import re
from html import escape

from django.utils.safestring import SafeString, mark_safe

from .formatting import visible

SHOWN_BYTES = 64 * 1024
_DEEPEST_INDENT = 20
_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*+"?)(?P<key>\s*+:)?
      | (?P<empty>\{\s*+\}|\[\s*+\])
      | (?P<open>[{\[]) | (?P<close>[}\]]) | (?P<comma>,)
      | (?P<literal>[^\s"{}\[\],][^"{}\[\],]*+)""",
    re.VERBOSE | re.DOTALL,
)


def highlight(body: bytes) -> SafeString:
    """Valid JSON keeps its values, so that a copy of the page's text can stand for it."""
    text = _decoded(body[:SHOWN_BYTES])
    parts, depth = [], 0
    for token in _TOKEN.finditer(text):
        kind, source = token.lastgroup, escape(visible(token.group().strip()), quote=False)
        depth = max(0, depth + (kind == "open") - (kind == "close"))
        new_line = "\n" + "  " * min(depth, _DEEPEST_INDENT)
        if kind in ("open", "comma"):
            parts.append(source + new_line)
        elif kind == "close":
            parts.append(new_line + source)
        elif kind == "empty":
            parts.append(source[0] + source[-1])
        else:
            parts.append(f'<span class="cs-{kind}">{source}</span>{" " if kind == "key" else ""}')
    return mark_safe("".join(parts))


def _decoded(body: bytes) -> str:
    try:
        # As the parser reads it.
        return body.decode(json.detect_encoding(body), errors="surrogatepass")
    except UnicodeDecodeError:
        return body.decode(json.detect_encoding(body), errors="replace")
