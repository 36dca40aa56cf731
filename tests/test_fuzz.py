import pytest

from tests.support import run


def test_the_help_names_the_parsers():
    done = run("tests.fuzz", "--help")
    assert done.returncode == 0
    assert all(name in done.stdout for name in ("zeromq", "raw.list", "feedback.json"))


def test_a_small_count_still_tests_each_file():
    assert "old.seq: 1 cases" in run("tests.fuzz", "3", "0", "old.seq").stdout


@pytest.mark.parametrize("arguments", [["0"], ["3", "0", "no.such"]])
def test_a_run_that_would_test_nothing_fails(arguments):
    assert run("tests.fuzz", *arguments).returncode == 2
