"""The command line: it runs a command, and turns what goes wrong into one line and an exit code."""

from __future__ import annotations

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence

from ..errors import DesignError, InfeasibleError, SolverError, VerificationError
from ..support.switches import Switch
from .options import parser
from .output import prepare_streams, tell

# These are the exit codes other than 0, by which a script can tell what went wrong.
#: A saved file does not prove what it claims.
FAILED_PROOF = 1
#: An option or a file is the user's to mend. This is also the code that argparse uses.
BAD_INPUT = 2
#: The input is valid, but the constraints conflict, a solver failed or the memory ran out.
NO_DESIGN = 3
#: The package has a bug. This is the code for an internal error in sysexits.h.
OUR_FAULT = 70
#: The user pressed Ctrl-C. Shells report that as 128 plus the number of SIGINT.
INTERRUPTED = 130
#: The reader of the output has gone. Shells report that as 128 plus the number of SIGPIPE.
CLOSED_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `cvxdesign` with these arguments, by default the process's own, and return the exit code."""
    prepare_streams()
    try:
        try:
            _run(sys.argv[1:] if arguments is None else arguments)
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except SystemExit as stop:  # from argparse, which has said why
        return BAD_INPUT if stop.code else 0
    except VerificationError as error:
        tell(f"not verified: {error}")
        return FAILED_PROOF
    except DesignError as error:
        tell(f"error: {error}")
        return NO_DESIGN if isinstance(error, InfeasibleError | SolverError) else BAD_INPUT
    except MemoryError:
        tell("error: there is not enough memory for this problem. Use fewer times or models.")
        return NO_DESIGN
    except KeyboardInterrupt:
        tell("interrupted")
        return INTERRUPTED
    except OSError as error:
        _drop_output()
        if isinstance(error, BrokenPipeError):
            return CLOSED_PIPE
        tell(f"error: {error.filename or 'standard output'}: {error.strerror or error}.")
        return BAD_INPUT
    except Exception:  # Python's own exit code for it would read as a failed proof
        tell(f"this is a fault in cvxdesign, not in your input. Please report it.\n{traceback.format_exc()}")
        return OUR_FAULT
    return 0


def _run(arguments: Sequence[str]) -> None:
    options = parser().parse_args(arguments or ["--help"])
    with _warnings_as_remarks():
        options.run(options)


@Switch
def _warnings_as_remarks() -> Callable[[], None]:
    """Show a warning as one line without a place in our code, which means nothing to a command's user."""
    original = warnings.showwarning
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
    return lambda: setattr(warnings, "showwarning", original)


def _drop_output() -> None:
    """Discard what standard output cannot take.

    Python flushes it once more when it exits, and would report the same failure again.
    """
    try:
        sys.stdout.flush()
    except (OSError, AttributeError):
        with contextlib.suppress(OSError, AttributeError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
