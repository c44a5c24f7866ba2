"""A study file that sets nothing."""

from pathlib import Path

import pytest

from tests.support.jobs import detvr


@pytest.mark.parametrize("command", ["run", "plan"])
@pytest.mark.parametrize("content", ["", "\ufeff\r\n", "# to do\n", "[[runs]]\n"])
def test_an_empty_study_file_is_refused(command, content):
    Path("study.toml").write_text(content)
    outcome = detvr(command, "--study", "study.toml", "--rounds", 1)
    assert outcome.error().startswith("--study study.toml is empty")
