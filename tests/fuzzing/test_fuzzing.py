"""Short runs of the fuzzers and of the kills. `python -m tests.fuzzing` makes a long one."""

from pathlib import Path

import pytest

from tests.fuzzing.trial import TARGETS, is_clear, outcome
from tests.toys import run_python


@pytest.mark.parametrize(
    ("kind", "inputs"),
    [
        ("task", 25),
        ("store", 8),
        ("csv", 40),
        ("xml", 40),
        ("json", 40),
        ("xlsx", 40),
        ("yolo", 40),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_changed_file_gives_a_result_or_a_clear_error(tmp_path, kind, inputs):
    target = TARGETS[kind](tmp_path)
    found = {outcome(target, 0, number, tmp_path / "input") for number in range(inputs)}
    assert found == {"result", "error"}


def test_another_librarys_error_is_not_clear():
    with pytest.raises(ValueError, match="invalid literal") as caught:
        int("a long text that is no number")
    assert not is_clear(caught.value, Path("folder"))


def test_killed_writers_lose_no_task():
    code = "from tests.fuzzing.kills import app, main; app.run(main)"
    assert run_python(code, "--kills", 20).startswith("20 kills")
