"""A line for each figure, and a verdict for each target."""

from statistics import median, quantiles

_verdicts = []


def report(label, figure, detail="", at_least=None, at_most=None, unit="x"):
    """False if it has a target and misses it."""
    met, verdict = True, ""
    if at_least or at_most:
        met = figure >= at_least if at_least else figure <= at_most
        target = f">= {at_least}" if at_least else f"<= {at_most}"
        verdict = f"  target {target}: {'met' if met else 'MISSED'}"
    line = f"  {label:<46}{figure:7.2f} {unit:<3} {detail:<42}{verdict}".rstrip()
    print(line)
    if verdict:
        _verdicts.append((met, line))
    return met


def report_count(label, count, least, most, detail=""):
    """Report a whole number that has to be from `least` to `most`."""
    met = least <= count <= most
    target = f"= {most}" if least == most else f"<= {most}"
    verdict = "met" if met else "MISSED"
    line = f"  {label:<46}{count:7}     {detail:<42}  target {target}: {verdict}"
    print(line)
    _verdicts.append((met, line))


def ratios(above, below):
    """The rounds' own ratios, so that a slow moment hits both sides."""
    return [a / b for a, b in zip(above, below, strict=True)]


def report_rounds(label, above, below, shown, **target):
    low, middle, high = quantiles(ratios(above, below), method="inclusive")
    detail = f"{median(shown) * 1000:.2f} ms; quartiles {low:.2f} to {high:.2f}"
    return report(label, middle, detail, **target)


def summarise():
    missed = [line for met, line in _verdicts if not met]
    print(f"\n== {len(_verdicts) - len(missed)} of {len(_verdicts)} targets met", *missed, sep="\n")
