"""The command line: options and printing only. torch is imported when a command runs, never for --help."""

import logging
import os
import signal
import sys

import typer

from tightgrid import __version__
from tightgrid.cli import display, evaluate, export, generate, inspect, quantize, study, theory
from tightgrid.cli.live import showing_progress
from tightgrid.cli.process import explain_bus_errors, prepare_process
from tightgrid.errors import TightgridError, explaining_shortage
from tightgrid.stopping import stoppable

app = typer.Typer(
    help="Quantize the weights of Hugging Face language models to 2-8 bits.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(quantize.quantize)
app.command("eval")(evaluate.evaluate)
app.command()(generate.generate)
app.command()(export.export)
app.command()(inspect.inspect)
app.command()(theory.theory)
app.command(help=study.STUDY_HELP)(study.study)


@app.callback(invoke_without_command=True)
def _root(context: typer.Context, version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version or context.invoked_subcommand is None:
        print(f"tightgrid {__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: list[str]) -> int:
    """Run one command; return its exit status."""
    try:
        with stoppable(), showing_progress(), explaining_shortage("Use fewer or shorter windows, or another --device"):
            status = app(arguments, prog_name="tightgrid", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except TightgridError as error:
        return display.fail(str(error))
    except BrokenPipeError:
        return 141
    except OSError as error:
        return display.fail(f"{error.filename or 'The system'}: {error.strerror or error}.")
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer does not export the class of its usage errors
            raise
        return display.fail(f"{error.format_message().rstrip('.')}. See --help.")
    if status == 130:
        if arguments[:1] in (["quantize"], ["study"]):
            display.say("Stopped. Finished work is kept: give the same command again to go on.")
        else:
            display.say("Stopped.")
    return status or 0


def main() -> None:
    # We draw our own progress, and raise errors of our own where a library's warning matters.
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "critical")
    os.environ.setdefault("HF_HUB_VERBOSITY", "error")
    os.environ.setdefault("DATASETS_VERBOSITY", "error")
    logging.getLogger("lm_eval").setLevel(logging.ERROR)
    prepare_process()
    explain_bus_errors()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # torchrun and schedulers stop us so: treat it as Ctrl-C
    sys.exit(run(sys.argv[1:]))
