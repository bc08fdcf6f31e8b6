"""The tutorial works as written. test_installation.py follows it again, with a real install."""

import pytest

from tests.support.manual import EXAMPLES
from tests.support.tutorial import Reader, check_tutorial


@pytest.mark.processes
def test_the_tutorial_works_in_a_new_project(tmp_path):
    check_tutorial(tmp_path)


def test_output_that_differs_from_the_tutorials_is_noticed(tmp_path):
    reader = Reader(tmp_path)
    reader.last_output = "Ran 2 tests in 0.1s\n\nFAILED\n"
    reader.check_output("Ran 2 tests in ...\n")
    with pytest.raises(AssertionError):
        reader.check_output("Ran 2 tests in ...\n\nOK\n")


@pytest.mark.parametrize("file", ["mysite/urls.py", "blog/apps.py"])
def test_the_readme_and_the_tutorial_set_up_a_project_alike(file):
    in_the_readme, in_the_tutorial = [
        code for code in EXAMPLES.values() if code.startswith(f"# {file}")
    ]
    assert in_the_readme == in_the_tutorial
