"""The accelerator benchmark reports what fails, and goes on."""

import io
import os
import time

import numpy as np
import pytest

from benchmarks.accelerator import answers
from benchmarks.accelerator.__main__ import report
from benchmarks.accelerator.parts import Part
from benchmarks.accelerator.processes import rows_of
from benchmarks.accelerator.rows import SMALL, Row, attempted


def raises(sizes):
    yield attempted(["first"], lambda: 1 / 0)
    yield Row(["second"])


def crashes(sizes):
    yield Row(["third"])
    os._exit(3)


def hangs(sizes):
    time.sleep(1000)
    yield Row(["never"])


@pytest.mark.slow
def test_an_error_or_a_crash_loses_no_other_row():
    file = io.StringIO()
    parts = {"frail": Part("Title", ["Name"], {crashes: 1, raises: 1})}
    assert report(parts, SMALL, 600, file) == 2
    assert "`--parts frail`" in file.getvalue()
    assert [line for line in file.getvalue().splitlines() if line.startswith("|")][2:] == [
        "| third |",
        "| **Failed:** the job `crashes` ended with the exit code 3 |",
        "| first | **Failed:** ZeroDivisionError: division by zero |",
        "| second |",
    ]


def test_a_job_ends_at_its_deadline():
    (row,) = rows_of(hangs, SMALL, time.monotonic() + 0.2)
    assert not row.passed and "ran out of time" in row.cells[0]


@pytest.mark.parametrize(("error", "passed"), [(0.5, True), (2.0, False), (np.nan, False)])
def test_an_answer_beyond_its_limit_is_wrong(error, passed):
    check = answers.Check("call", "meaning", lambda sizes: error, {"float32": 1.0})
    assert answers.compared(check, "float32", SMALL).passed == passed
