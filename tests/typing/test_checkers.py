"""What users see who check their code, with no plugin for Django."""

import json
import os
import re
import shutil
import subprocess
import sys
from inspect import signature
from pathlib import Path
from typing import get_args

import pytest

from cs_webhooks.events.types import TYPES
from cs_webhooks.testing import build_payload, deliver
from cs_webhooks.testing.annotations import EventType, PayloadOptions
from tests.support.processes import ROOT
from tests.support.sending import body_of

SAMPLE = Path(__file__).with_name("users_file.py")
ARGUMENTS = {
    "mypy": ["--strict", "--follow-imports=silent", "--config-file="],
    "pyright": ["--pythonpath", sys.executable],
}


@pytest.mark.needs(service="typecheckers")
@pytest.mark.parametrize("checker", ARGUMENTS)
def test_a_checker_finds_the_mistakes_and_nothing_else(tmp_path, checker):
    shutil.copy(SAMPLE, tmp_path)
    (tmp_path / "pyrightconfig.json").write_text(json.dumps({"extraPaths": [str(ROOT)]}))
    # Otherwise pyright's launcher asks the package index for a newer version.
    environment = {**os.environ, "MYPYPATH": str(ROOT), "PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}
    arguments = [sys.executable, "-m", checker, *ARGUMENTS[checker], SAMPLE.name]
    done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
    found = {int(line) for line in re.findall(r"users_file.py:(\d+):.* error", done.stdout)}
    lines = enumerate(SAMPLE.read_text().splitlines(), 1)
    mistakes = {number for number, line in lines if line.endswith("# mistake")}
    assert found == mistakes, done.stdout + done.stderr


def test_the_annotations_name_every_type_and_option():
    assert set(get_args(EventType)) == {*TYPES, "unknown", "unknown_event"}
    _, *options = signature(build_payload).parameters.values()
    assert PayloadOptions.__annotations__ == {each.name: each.annotation for each in options}


@pytest.mark.django_db
def test_json_text_still_runs():
    assert deliver(body_of("entry_deleted").decode()).event_type == "entry_deleted"
