"""Options that several commands share."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

from tightgrid.cli.help import OUTPUT, RECIPE, TEXT
from tightgrid.recipe import FORMATS
from tightgrid.text.names import Name

result = partial(Option, rich_help_panel=OUTPUT)
text = partial(Option, rich_help_panel=TEXT)
detail = partial(Option, rich_help_panel=RECIPE)
source_of_text = partial(Option, metavar="FILE", parser=Name)  # its value is never taken for the text itself

Model = Annotated[str, Argument(metavar="MODEL", help="A hub name or a folder.", show_default=False)]
Output = Annotated[str, result("--output", "-o", metavar="OUT", help="Where to write; it must not hold anything.")]
FormatName = Annotated[
    str | None, result("--format", metavar="F", help=", ".join(FORMATS) + ". NAME.gguf as OUT says gguf.")
]
Template = Annotated[
    str | None, result(metavar="FLOAT.gguf", help="The same model from llama.cpp's converter, for other families.")
]
ShardSize = Annotated[str | None, result(metavar="SIZE", help="Split a GGUF into files of this size, such as 50GB.")]
AsJson = Annotated[bool, result("--json", help="Print one JSON value.")]
Revision = Annotated[str | None, Option(help="A branch, tag or commit of the hub model.")]
Trust = Annotated[bool, Option("--trust-remote-code", help="Run the code that comes with the model.")]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1... Default: a GPU if there is one.")]
Calibration = Annotated[
    list[str] | None,
    source_of_text(
        help="A file, folder or hub data set; may be repeated. Default: the model writes its own.", rich_help_panel=TEXT
    ),
]
Samples = Annotated[int | None, text(help="Calibration windows. Default: enough for the widest layer.")]
SeqLen = Annotated[int | None, text(help="Tokens in a window.")]
Seed = Annotated[int | None, text(help="Draws the windows. Default: 0.")]
Column = Annotated[str | None, text(help="The column that holds the text, or PROMPT,ANSWER.")]
Encoding = Annotated[str | None, text(help="The text file's encoding, if that is not clear.")]
Tasks = Annotated[str | None, Option(metavar="A,B", help="lm-eval tasks: names, .yaml files, or files of rows.")]
Limit = Annotated[int | None, Option(help="Examples of each task. Default: all.")]
