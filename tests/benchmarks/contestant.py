"""One long-lived process, which runs the functions of steps/ that standard input names.

A step that is timed prepares its input first, and returns the seconds of the work itself, per item.
"""

import json
import sys
from importlib import import_module

import django

django.setup()
for line in sys.stdin:
    step, *arguments = json.loads(line)
    module, function = step.split(".")
    answer = getattr(import_module(f"{__package__}.steps.{module}"), function)(*arguments)
    print(json.dumps(answer), flush=True)
