"""Options that several commands share."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

from tightgrid.recipe import FORMATS
from tightgrid.text.names import Name

# Each of these makes an option under one heading of --help.
result = partial(Option, rich_help_panel="What comes out")
text = partial(Option, rich_help_panel="The text")
detail = partial(Option, rich_help_panel="The recipe's details, which a preset fills")
machine = partial(Option, rich_help_panel="The source and the machine")
source_of_text = partial(text, metavar="FILE", parser=Name)  # its value is never taken for the text itself

Model = Annotated[str, Argument(metavar="MODEL", help="A hub name or a folder.", show_default=False)]
FloatModel = Annotated[str, Argument(metavar="MODEL", help="A hub name, a folder or a float GGUF.", show_default=False)]
Output = Annotated[str, result("--output", "-o", metavar="OUT", help="A new file, or a new or empty folder.")]
FormatName = Annotated[
    str | None, result("--format", metavar="F", help=", ".join(FORMATS) + ". An OUT that ends in .gguf implies gguf.")
]
Template = Annotated[
    str | None,
    result(
        metavar="FLOAT.gguf",
        help="The same model from llama.cpp's converter, for a family that tightgrid does not know.",
    ),
]
ShardSize = Annotated[str | None, result(metavar="SIZE", help="Split a GGUF into files of this size, such as 50GB.")]
DraftHead = Annotated[bool, result(help="Keep the source's draft head (MTP) in a GGUF.")]
TextOnly = Annotated[bool, result("--text-only", help="For a GGUF: leave out the vision and audio parts (mmproj).")]
AsJson = Annotated[bool, result("--json", help="Print one JSON value.")]
Revision = Annotated[str | None, machine(help="A branch, tag or commit of the hub model.")]
Trust = Annotated[bool, machine("--trust-remote-code", help="Run the code that comes with the model.")]
Device = Annotated[str | None, machine(help="cpu, cuda, cuda:1, mps... Default: a GPU if there is one.")]
Calibration = Annotated[
    list[str] | None,
    source_of_text(help="A file, folder or hub data set; may be repeated. Default: the model writes its own."),
]
Samples = Annotated[int | None, text(help="Calibration windows. Default: enough for the widest layer.")]
SeqLen = Annotated[int | None, text(help="Tokens in a window.")]
Seed = Annotated[int | None, text(help="Seed for choosing the windows. Default: 0.")]
Column = Annotated[str | None, text(help="The column that holds the text, or PROMPT,ANSWER.")]
Encoding = Annotated[str | None, text(help="The text file's encoding, if it is not UTF or Windows-1252.")]
Tasks = Annotated[str | None, Option(metavar="A,B", help="lm-eval tasks: names, .yaml files, or files of rows.")]
Limit = Annotated[int | None, Option(help="Examples of each task. Default: all.")]
