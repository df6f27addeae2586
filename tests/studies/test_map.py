"""The map in docs/paper.md leads to commands and functions that exist, and each function names what it implements."""

import pkgutil
import re
from pathlib import Path

import typer

from tightgrid import cli
from tightgrid.studies import STUDIES

PAGE = (Path(__file__).parents[2] / "docs/paper.md").read_text("utf-8")
MAP = PAGE.partition("## The map")[2].partition("\n#")[0]
ROWS = [line.strip("|").split("|") for line in MAP.splitlines() if line.startswith("| ")][1:]
COUNTS = {"Figure": 15, "Table": 9, "Algorithm": 2, "Theorem": 5, "Proposition": 1, "Corollary": 2}


def items_in(text):
    """Such as ("Figure", 4) and ("Figure", 11), for "Figures 4 and 11"."""
    found = re.findall(rf"({'|'.join(COUNTS)})s? (\d+(?:(?:, | and )\d+)*)", text)
    return {(kind, int(number)) for kind, numbers in found for number in re.findall(r"\d+", numbers)}


def test_the_map_has_every_item_of_the_paper():
    assert items_in(MAP) == {(kind, number) for kind, count in COUNTS.items() for number in range(1, count + 1)}


def test_every_function_exists_and_names_what_it_implements():
    assert ROWS
    for items, _, functions in ROWS:
        names = re.findall(r"`(.+?)`", functions)
        assert names and items_in(items)
        for name in names:
            function = pkgutil.resolve_name(f"tightgrid.{name}")
            assert callable(function) and items_in(items) <= items_in(function.__doc__), name


def test_every_command_and_option_exists():
    commands = typer.main.get_command(cli.app).commands
    for _, command, _ in ROWS:
        name, *words = command.strip(" `").split()
        flags = {flag for parameter in commands[name].params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= flags
        assert name != "study" or words[0] in STUDIES
