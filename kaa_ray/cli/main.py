"""The ``kaa-ray`` command. Each subcommand imports the heavy layers only when it runs."""

import gc
import io
import os
import signal
import sys
import traceback
from typing import Annotated

import typer

from kaa_ray.cli import check, compile, export, models, plot, report, run, show, sweep, verify
from kaa_ray.cli.console import say, show_log
from kaa_ray.errors import ClusterError, KaaRayError
from kaa_ray.version import VERSION

INTERRUPTED, INTERNAL_ERROR = 130, 70

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for module in (run, verify, check, sweep, show, plot, report, export, models, compile):
    app.command(module.__name__.rpartition(".")[2])(module.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"kaa-ray {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Sets that provably contain every trajectory of a nonlinear map or ODE.

    Start with: kaa-ray run vanderpol --plot vanderpol.png

    Exit status: 0 done or safe, 1 unsafe, 2 bad input, 3 incomplete or unknown, 4 the cluster or
    the storage failed, 130 interrupted.
    """


def exit_status(arguments: list[str]) -> int:
    """Run one command line."""
    show_log()
    try:
        app(arguments, prog_name="kaa-ray")
    except SystemExit as done:
        return int(done.code or 0)
    except KaaRayError as error:
        say(f"error: {error}")
        return error.exit_status
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception:
        # Python's own status for this is 1, which here means "unsafe".
        traceback.print_exc()
        say("error: this is a fault in Kaa-Ray. Please report it, with the text above.")
        return INTERNAL_ERROR
    return 0


def main() -> None:
    # The matrices are tiny, so BLAS threads would only cost start-up time and fight Ray's workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Start-up makes many objects and no garbage, and collecting them is a tenth of a short run.
    gc.set_threshold(1_000_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # TOML and CSV are UTF-8, whatever the locale of a pipe is.
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = exit_status(sys.argv[1:])
    if status == ClusterError.exit_status:
        # Ray's exit handlers would wait for a cluster that is gone, and then change the status.
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)
