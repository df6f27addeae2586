"""Options that several commands share."""

import re
from typing import Annotated

from typer import Argument, Option

from tightgrid.errors import TightgridError
from tightgrid.recipe import FORMATS

Model = Annotated[str, Argument(metavar="MODEL", help="A hub name or a folder.", show_default=False)]
Output = Annotated[str, Option("--output", "-o", metavar="OUT", help="Where to write; it must not hold anything.")]
FormatName = Annotated[str, Option("--format", metavar="F", help=", ".join(FORMATS) + ".")]
EmbeddingBits = Annotated[int | None, Option(help="8 stores the embeddings and head in 8 bits. GGUF only.")]
Revision = Annotated[str | None, Option(help="A branch, tag or commit of the hub model.")]
Trust = Annotated[bool, Option("--trust-remote-code", help="Run the code that comes with the model.")]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1... Default: a GPU if there is one.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON value.")]
Calibration = Annotated[
    list[str] | None,
    Option(metavar="FILE", help="A text file or hub data set; may be repeated. Default: the model writes its own."),
]
Samples = Annotated[int | None, Option(help="Calibration windows.")]
SeqLen = Annotated[int | None, Option(help="Tokens in a window.")]
Seed = Annotated[int | None, Option(help="Draws the windows. Default: 0.")]
Tasks = Annotated[str | None, Option(metavar="A,B", help="lm-eval tasks: names, .yaml files, or files of rows.")]
Limit = Annotated[int | None, Option(help="Examples of each task. Default: all.")]
Column = Annotated[str | None, Option(help="The column that holds the text, if that is not clear.")]
Encoding = Annotated[str | None, Option(help="The text file's encoding, if that is not clear.")]


def byte_count(text: str | None) -> int | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(I?)B?", text.strip().upper())) or not float(match[1]):
        raise TightgridError(f"--max-memory must be a size such as 16GB or 1500MB, not {text!r}.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** (2 + "MGT".index(match[2])))
