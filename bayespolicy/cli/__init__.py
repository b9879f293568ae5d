"""The command line. Nothing heavy is imported until the arguments have been understood."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext

from bayespolicy._errors import InputError
from bayespolicy.cli.console import Console
from bayespolicy.cli.parser import parse
from bayespolicy.cli.process import INTERRUPTED, whole_process
from bayespolicy.cli.study import Study

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default the process's own, and return its exit status."""
    with whole_process() if argv is None else nullcontext():
        console = Console()
        try:
            study = Study.of(*parse(sys.argv[1:] if argv is None else argv))
            console.quiet = study.get("quiet", False)
            with console.showing_warnings():
                from bayespolicy.cli.run import carry_out

                carry_out(study, console)
        except SystemExit as stop:  # argparse, after --help or --version
            if stop.code:
                raise
        except InputError as error:
            console.tell(f"error: {error}")
            return 2
        except (OSError, MemoryError) as error:
            console.tell(f"error: {str(error) or 'Out of memory. Use fewer draws or a smaller model.'}")
            return 1
        except KeyboardInterrupt:
            console.tell("Interrupted.")
            return INTERRUPTED
        return 0
