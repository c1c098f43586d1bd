"""The command line: a file per command, arguments in and result out."""

from __future__ import annotations

import importlib
from collections.abc import Sequence

import typer

from robustcvx import __version__, kernels
from robustcvx.cli.guard import guarded

# Each is a module here with a function of the same name, whose signature and docstring make the
# command. All are imported for --help, so they import heavy packages inside that function.
COMMANDS: list[str] = [
    "fit",
    "crosscheck",
    "gnss",
    "trajectory",
    "adjust",
    "compare",
    "helmert",
    "align",
]
_NO_KERNELS = (
    "The compiled kernels are not in use, so small, repeated and wide fits are slower. To build "
    "them, install a C compiler, then install robustcvx again."
)


def build_app() -> typer.Typer:
    """The application with all its commands."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(invoke_without_command=True)(_about)
    for name in COMMANDS:
        module = importlib.import_module(f"robustcvx.cli.{name}")
        app.command(name)(getattr(module, name))
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on these arguments, or on the process's own, and return its exit code."""

    def run() -> int:
        command = typer.main.get_command(build_app())
        code = command.main(
            args=None if arguments is None else [str(argument) for argument in arguments],
            prog_name="robustcvx",
            standalone_mode=False,
            windows_expand_args=False,
            help_option_names=["-h", "--help"],
        )
        return code if isinstance(code, int) else 0

    return guarded(run)


def _about(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Print the version and exit."),
) -> None:
    """Robust estimation, with proof that the answer is optimal."""
    if version:
        typer.echo(f"robustcvx {__version__}")
        if not kernels.available():
            typer.echo(_NO_KERNELS)
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())
