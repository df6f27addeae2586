"""Help that opens with examples, and lists a command's options under headings."""

from typing import Any

from typer.core import TyperCommand

OUTPUT, TEXT, MACHINE, RECIPE = HEADINGS = (
    "What comes out",
    "The text",
    "The source and the machine",
    "The recipe's details, which a preset fills",
)


class GroupedHelp(TyperCommand):
    """An option's heading is its `rich_help_panel`. One with none goes under the last but one."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        records: dict[str, list[tuple[str, str]]] = {heading: [] for heading in HEADINGS}
        for parameter in self.get_params(ctx):
            if parameter.param_type_name == "option" and (record := parameter.get_help_record(ctx)):
                records[getattr(parameter, "rich_help_panel", None) or MACHINE].append(record)
        for heading, listed in records.items():
            with formatter.section(heading):
                formatter.write_dl(listed)
