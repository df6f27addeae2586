"""Options that several commands share."""

import re
from functools import partial
from typing import Annotated

from typer import Argument, Option

from tightgrid.cli.help import OUTPUT, RECIPE, TEXT
from tightgrid.errors import TightgridError
from tightgrid.recipe import FORMATS

result = partial(Option, rich_help_panel=OUTPUT)
text = partial(Option, rich_help_panel=TEXT)
detail = partial(Option, rich_help_panel=RECIPE)

Model = Annotated[str, Argument(metavar="MODEL", help="A hub name or a folder.", show_default=False)]
Output = Annotated[str, result("--output", "-o", metavar="OUT", help="Where to write; it must not hold anything.")]
FormatName = Annotated[str, result("--format", metavar="F", help=", ".join(FORMATS) + ".")]
EmbeddingBits = Annotated[int | None, result(help="8 stores the embeddings and head in 8 bits. GGUF only.")]
AsJson = Annotated[bool, result("--json", help="Print one JSON value.")]
Revision = Annotated[str | None, Option(help="A branch, tag or commit of the hub model.")]
Trust = Annotated[bool, Option("--trust-remote-code", help="Run the code that comes with the model.")]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1... Default: a GPU if there is one.")]
Calibration = Annotated[
    list[str] | None,
    text(metavar="FILE", help="A file, folder or hub data set; may be repeated. Default: the model writes its own."),
]
Samples = Annotated[int | None, text(help="Calibration windows.")]
SeqLen = Annotated[int | None, text(help="Tokens in a window.")]
Seed = Annotated[int | None, text(help="Draws the windows. Default: 0.")]
Column = Annotated[str | None, text(help="The column that holds the text, or PROMPT,ANSWER.")]
Encoding = Annotated[str | None, text(help="The text file's encoding, if that is not clear.")]
Tasks = Annotated[str | None, Option(metavar="A,B", help="lm-eval tasks: names, .yaml files, or files of rows.")]
Limit = Annotated[int | None, Option(help="Examples of each task. Default: all.")]


def byte_count(size: str | None) -> int | None:
    if size is None:
        return None
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(I?)B?", size.strip().upper())) or not float(match[1]):
        raise TightgridError(f"--max-memory must be a size such as 16GB or 1500MB, not {size!r}.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** (2 + "MGT".index(match[2])))
