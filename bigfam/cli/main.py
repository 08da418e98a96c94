"""The entry point of the `bigfam` command: the list of its subcommands, and the handling of errors.

No numerical library is imported until a subcommand runs, so that --help starts quickly.
"""

import atexit
import gc
import os
import signal
import sys
from importlib import import_module

import click

from bigfam.errors import BigfamError
from bigfam.utils.urls import mask_secrets
from bigfam.version import __version__

# The exit status after Ctrl-C: by the shell's convention, 128 plus the number of SIGINT.
_INTERRUPTED_STATUS = 130
# An idle OpenBLAS thread busy-waits for 2 to this power clock cycles before it sleeps, occupying a core that a task
# needs. Chosen by judgement, to make the wait negligible.
_OPENBLAS_TIMEOUT_EXPONENT = 12

# Each is the name of a module in `bigfam.cli.commands`.
COMMANDS = (
    "demo",
    "pca",
    "relate",
    "kinship",
    "project",
    "whiten",
    "covariance",
    "convert",
    "simulate",
    "compare",
    "report",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110})
@click.version_option(__version__, prog_name="bigfam")
def bigfam() -> None:
    """Ancestry scores for cohorts that mix families and unrelated people.

    INPUT is a bed, pgen, BGEN, VCF or BCF file, a PLINK prefix or a Zarr store, or one such
    file for each chromosome. Start with: bigfam pca cohort.bed --out run
    """


for _name in COMMANDS:
    bigfam.add_command(import_module(f"bigfam.cli.commands.{_name}").command)


def _message_and_status(error: BaseException) -> tuple[str, int]:
    """Return the message to print for an error, and the exit status."""
    if isinstance(error, click.Abort):
        return (
            "Interrupted. Earlier results are untouched; run it again to resume from any checkpoints.",
            _INTERRUPTED_STATUS,
        )
    if isinstance(error, MemoryError):
        return "Error: out of memory. Pass --memory with the amount that is actually free.", 1
    if isinstance(error, OSError):
        from bigfam.io.scratch import NO_SPACE_ERRNOS

        remedy = "Free some space" if error.errno in NO_SPACE_ERRNOS else "Check the path"
        return f"Error: {error.filename or 'a file'}: {error.strerror or error}. {remedy}, and run again.", 1
    return f"Error: {error}", 1


def main() -> None:
    """Run the command in `sys.argv` and exit. Errors of input, files or memory are printed without a traceback."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", str(_OPENBLAS_TIMEOUT_EXPONENT))
    # A batch scheduler sends SIGTERM at its time limit. Clean up then as after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(sys.stdout, "reconfigure"):  # an ID that the terminal cannot show must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = bigfam.main(prog_name="bigfam", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (BigfamError, OSError, MemoryError, click.Abort) as error:
        message, status = _message_and_status(error)
        click.echo(mask_secrets(message), err=True)
        if status == _INTERRUPTED_STATUS:
            # Ctrl-C can leave an object half built, such as a ZipFile. Its finaliser would then print a traceback.
            sys.unraisablehook = lambda _: None
    sys.stdout.flush()
    sys.stderr.flush()
    if status == _INTERRUPTED_STATUS:
        os._exit(status)  # do not wait for running tasks; they write only to temporary files
    gc.freeze()  # skips the garbage collection at exit, which would scan every object
    sys.exit(status)


def script() -> None:
    """Run `main` as a whole process, which then ends without freeing its modules one by one. That takes 40 ms.

    Python first waits for any threads. It then calls the exit handlers in reverse order, so the one here comes last.
    """
    statuses: list[int] = []

    @atexit.register
    def exit_now() -> None:
        if statuses:  # after an unexpected error, Python exits in its usual way
            os._exit(statuses[0])

    try:
        main()
    except SystemExit as request:
        if isinstance(request.code, int | None):
            statuses.append(request.code or 0)
        raise
