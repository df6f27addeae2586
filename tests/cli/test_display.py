import pytest

from tightgrid.cli import display
from tightgrid.progress import size_text
from tightgrid.recipe import byte_count


def test_a_table_holds_text_as_it_is_on_one_line_however_narrow_the_terminal(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    monkeypatch.setenv("FORCE_COLOR", "1")
    note = "a long note " * 30 + "[/bold] :smile: \\[x]"
    display.show_table([("模型", note), ("[red]\x1b", "1"), ("", "2")], "  ")
    assert capsys.readouterr().out.splitlines() == [f"  模型       {note}", "  [red]\\x1b  1", "             2"]


def test_a_command_is_printed_whole(capsys):
    command = "llama-server -m 'a\tb  [c]" + "/long" * 50 + "'"
    display.show_commands({"serve it": command, "run": "x"})
    assert capsys.readouterr().out == f"Next:\n  serve it  {command}\n  run       x\n"


@pytest.mark.parametrize("count", [1000, 999_990, 1.26e6, 999_990_000, 7.5e9, 2e12])
def test_a_printed_size_is_accepted_as_an_option(count):
    assert byte_count(size_text(count), "size") == pytest.approx(count, rel=0.05)
