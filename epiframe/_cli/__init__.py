"""The command line. Nothing heavy is imported until a command runs."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from epiframe._errors import EpiframeError
from epiframe._version import __version__

_VALUES = """values:
  A VALUE is a number, a word, a list (1,2,3), an even range (FIRST:LAST:COUNT), or a Python
  or JSON literal such as '{"I": [0, 1]}'. Ranges work as strings inside literals too.

examples:
  epiframe simulate sir --set beta=0.4 --time 0:100:101 -o sir.nc
  epiframe analyse r0 tuberculosis --over gamma0=0.1:0.3:21
  epiframe analyse continuation tuberculosis param=gamma0 bounds=0.01,0.5
  epiframe analyse r0 model.toml
  epiframe plot sir.nc
"""


def _parser() -> argparse.ArgumentParser:
    raw: dict[str, Any] = {
        "epilog": _VALUES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = argparse.ArgumentParser(
        "epiframe", description="Simulate and analyse epidemic models.", **raw
    )
    parser.add_argument("--version", action="version", version=f"epiframe {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **more: Any) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, **more)

    def pairs(parser: argparse.ArgumentParser, flag: str, summary: str) -> None:
        parser.add_argument(flag, action="append", default=[], metavar="NAME=VALUE", help=summary)

    command("list", "list the installed models, solvers and analyses")
    describe = command("describe", "show a model's equations, or an analysis's options")
    simulate = command("simulate", "simulate a model and save the result", **raw)
    analyse = command("analyse", "run an analysis, print the result and save it", **raw)
    analyse.add_argument("name", metavar="NAME", help="the analysis")
    write = command("write", "write a model as TOML or SBML")
    for each in (describe, simulate, analyse, write):
        each.add_argument("model", metavar="MODEL", help="a name, or a TOML, SBML or result file")
        pairs(each, "--set", "a parameter, or an option of the model's family; may be repeated")
    write.add_argument("file", metavar="FILE")
    analyse.add_argument(
        "options", nargs="*", metavar="OPTION=VALUE", help="the analysis's options"
    )
    for each in (simulate, analyse):
        pairs(each, "--initial", "a state of the start; those left out are 0")
        pairs(each, "--over", "a parameter or initial_<state>, and the values to run")
        each.add_argument(
            "-o", "--output", metavar="FILE.nc", help="default: a name made from the command"
        )
    simulate.add_argument("--time", default="0:100:101", help="output times (default: %(default)s)")
    simulate.add_argument("--solver")
    simulate.add_argument("--runs", type=int, help="this many runs with chance")
    simulate.add_argument("--seed", type=int, default=0)
    simulate.add_argument("--rtol", type=float)
    simulate.add_argument("--atol", type=float)
    plot = command("plot", "draw a saved result, or a model, as FILE.html, beside it")
    plot.add_argument("file", metavar="FILE")
    new = command(
        "new-plugin", "write a plugin package, with a model and a test, into a new folder"
    )
    new.add_argument("name", metavar="NAME")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    # argparse stops collecting OPTION=VALUE at the first flag.
    if arguments.command == "analyse" and not any(word.startswith("-") for word in rest):
        arguments.options += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_: print(f"warning: {text}", file=sys.stderr)
        try:
            if arguments.command == "new-plugin":
                from epiframe._cli._scaffold import new_plugin

                print(new_plugin(arguments.name))
            else:
                from epiframe._cli._commands import COMMANDS

                print(COMMANDS[arguments.command](arguments))
        except EpiframeError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
    return 0
