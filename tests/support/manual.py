"""The manual's pages and its Python examples, for the tests that run them."""

import re

from .processes import ROOT

DOCS = ROOT / "docs"
# A page is named by its path under docs/, without the suffix: "reference/signals".
PATHS = {
    "README": ROOT / "README.md",
    **{
        path.relative_to(DOCS).with_suffix("").as_posix(): path
        for path in sorted(DOCS.rglob("*.md"))
    },
}
PAGES = {page: path.read_text("utf-8") for page, path in PATHS.items()}
EXAMPLES = {
    f"{page}-{number}": code
    for page, text in PAGES.items()
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", text, re.S), 1)
}


def example(words):
    """Return the only Python example that contains these words."""
    [code] = [code for code in EXAMPLES.values() if words in code]
    return code
