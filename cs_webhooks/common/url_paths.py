"""One spelling for a page's path, so that a pasted address equals an entry's `url` field.

The result is stored in `Delivery.content_path`. If the rules change, a search misses older rows.
"""

import re
import unicodedata
from urllib.parse import unquote

from .text import storable

MAX_PATH_CHARS = 255
# Percent-encoding takes up to twelve characters for one.
_MAX_URL_CHARS = 4096
_ORIGIN = re.compile(r"https?://[^/?#]*", re.IGNORECASE)


def normalize_path(url: str) -> str:
    """Return the path of an address or a path, decoded, in lower case, with no slash at its end.

    `https://example.com/Caf%C3%A9/?page=2#top` and `café` both become `/café`.
    """
    url = url[:_MAX_URL_CHARS].strip()
    origin = _ORIGIN.match(url)
    if origin:
        url = url[origin.end() :]
    encoded_path = url.partition("#")[0].partition("?")[0]
    path = unicodedata.normalize("NFC", unquote(encoded_path)).lower()
    segments = [segment for segment in path.split("/") if segment]
    return storable("/" + "/".join(segments), MAX_PATH_CHARS)
