"""The entry point: the list of commands, and the exit status."""

import importlib
import logging
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from typing import Annotated

import typer
import typer.main

from pcapmp.cli import process
from pcapmp.cli.plain_values import skip_needless_conversions
from pcapmp.errors import InputError
from pcapmp.io.guard import protecting_inputs
from pcapmp.io.text import printable
from pcapmp.io.urls import without_secrets
from pcapmp.runtime.memory import OUT_OF_MEMORY, is_out_of_memory
from pcapmp.version import __version__

_COMMANDS = (
    "analyze",
    "show",
    "annotate",
    "compare",
    "info",
    "admit",
    "reserve",
    "release",
    "predict",
    "check",
    "validate",
    "report",
    "export",
    "probe",
    "scan",
    "chirp",
    "chain",
    "simulate",
    "batch",
)
_EXAMPLES = (
    "pcapmp analyze ingress.pcap egress.pcap",
    "pcapmp admit pcapmp-results --rate 5Mbps --burst 15kB --delay 20ms",
    "pcapmp report pcapmp-results -o report.html",
)
_BAD_INPUT, _INTERNAL_ERROR, _BROKEN_PIPE = 2, 70, 141


def _epilog(examples: tuple[str, ...]) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  {example}" for example in examples)  # \b keeps the lines as they are


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pcapmp {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Service curves and admission control from two packet captures.

    Exit status: 0 done or admit, 1 reject or violated, 2 bad usage or input, 3 unknown.
    """


def build_app(commands: Sequence[str] = _COMMANDS) -> typer.Typer:
    """Return the program with these commands. Each imports the heavy libraries only when it runs, so this is quick."""
    app = typer.Typer(
        callback=_root,
        epilog=_epilog(_EXAMPLES),
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name in commands:
        module = importlib.import_module(f"pcapmp.cli.commands.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name, epilog=_epilog(getattr(module, "EXAMPLES", ())))
        else:
            app.command(name, epilog=_epilog(module.EXAMPLES))(process.with_preparations(module.command))
    return app


def run(words: list[str]) -> int:
    """Run one command line, and return its exit status."""
    named = [word for word in words[:1] if word in _COMMANDS]  # building the other commands would take 0.05 s
    try:
        try:
            with protecting_inputs():
                program = typer.main.get_command(build_app(named or _COMMANDS))
                skip_needless_conversions(program)
                program(words, prog_name="pcapmp")
        finally:
            sys.stdout.flush()
    except SystemExit as stopped:
        if isinstance(stopped.__context__, BrokenPipeError):  # typer makes that status 1, which means reject
            return _BROKEN_PIPE
        return stopped.code if isinstance(stopped.code, int) else int(bool(stopped.code))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        return _report(error)
    return 0


def _report(error: Exception) -> int:
    """Say why a command failed, and return the exit status."""
    if is_out_of_memory(error):
        print(f"error: {OUT_OF_MEMORY}", file=sys.stderr)
    elif isinstance(error, InputError | OSError):
        print(f"error: {printable(str(error))}", file=sys.stderr)
    else:
        print(without_secrets("".join(traceback.format_exception(error))), end="", file=sys.stderr)
        return _INTERNAL_ERROR  # not Python's usual 1, which scripts would read as "reject"
    return _BAD_INPUT


class _StandardError(logging.Handler):
    """A handler that looks up the stream for each message, since a progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage()), file=sys.stderr, flush=True)


def main() -> None:
    """Run the `pcapmp` command, and exit with its status."""
    process.steady_streams()
    process.tune()
    logging.getLogger("pcapmp").addHandler(_StandardError())
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    process.leave(run(sys.argv[1:]))
