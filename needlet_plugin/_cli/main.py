"""The entry point: subcommands, and one line for whatever goes wrong."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .._simulation.engine import SimulationError
from .._support.version import VERSION
from .._support.warn import NeedletWarning
from . import analyze, compare, demo, fnl, ilc, null, sources, transform
from .console import Console


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"needlet: error: {message} (see `{self.prog} --help`)\n")


def _parser() -> argparse.ArgumentParser:
    description = (
        "Spherical needlets for HEALPix and CAR maps: coefficient maps, band powers and tests."
    )
    parser = _Parser(prog="needlet", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"needlet_plugin {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (demo, analyze, null, sources, fnl, ilc, transform, compare):
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 whatever the tests find, and 2 for bad input."""
    arguments = sys.argv[1:] if argv is None else list(argv)
    args = _parser().parse_args(arguments)
    console = Console(as_json=getattr(args, "json", False), arguments=arguments)
    try:
        with warnings.catch_warnings(), console.cleanup:
            warnings.simplefilter("always", NeedletWarning)
            warnings.showwarning = console.show_warning
            args.run(args, console)
        console.finish()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, SimulationError) as error:
        console.error(str(error))
        return 2
    except MemoryError:
        console.error("out of memory: lower NSIDE or --lmax, or use --float32")
        return 2
    except KeyboardInterrupt:
        console.error("interrupted")
        return 130
    return 0
