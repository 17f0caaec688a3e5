from unittest import mock

import pytest
from typer.testing import CliRunner

from gluflow.cli.app import COMMANDS, build_app


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_help_is_plain(command):
    shown = CliRunner().invoke(build_app(), [*command, "-h"])
    assert shown.exit_code == 0 and "Usage" in shown.output
    assert "<bool>" not in shown.output and "list[" not in shown.output


def test_a_config_needs_no_flag(tmp_path):
    (tmp_path / "Config.YAML").write_text("data: raw\nacquisition: {frame_rate_hz: 31}\n")
    with mock.patch("gluflow.cli.run.execute") as execute:
        CliRunner().invoke(build_app(), ["run", str(tmp_path / "Config.YAML")], catch_exceptions=False)
    config = execute.call_args.args[0].config
    assert (list(config.data), config.acquisition.frame_rate_hz) == ([str(tmp_path / "raw")], 31)


def test_the_shell_completes_commands_and_options():
    for words, offered in (("gluflow cur", "curate"), ("gluflow run --dr", "--dry-run")):
        shell = {
            "_GLUFLOW_COMPLETE": "complete_bash",
            "COMP_WORDS": words,
            "COMP_CWORD": str(words.count(" ")),
        }
        assert CliRunner().invoke(build_app(), env=shell, prog_name="gluflow").output.split() == [offered]
