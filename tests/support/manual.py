import re

from .processes import ROOT

PAGES = {
    p.stem: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLES = {
    f"{page}-{number}": code
    for page, text in PAGES.items()
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", text, re.S), 1)
}


def example(words):
    [code] = [code for code in EXAMPLES.values() if words in code]
    return code
