"""The command line, made from the options' declarations. It imports nothing heavy, so that --help is instant."""

import argparse
from collections.abc import Collection
from typing import Any, NoReturn

from fl_opzo.errors import InputError
from fl_opzo.settings.data import FORM_OPTIONS, DataOptions
from fl_opzo.settings.declare import declared
from fl_opzo.settings.options import PLACEMENT, ModelOptions, PrivacyOptions, RunOptions, Settings

_READING = ("client", "names", "na", "not-na", *FORM_OPTIONS)
_STUDY = ("problem", "lam", "budget", "solver", "rounds", "method", "graph", "fraction", "seed", "force")
_DEPLOYMENT_ONLY = ("nodes",)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from importlib.metadata import version

        print("fl-opzo", version("fl-opzo"))
        parser.exit()


def build() -> argparse.ArgumentParser:
    about = "Personalized federated learning for losses that can only be evaluated, with noise."
    parser = _Parser(prog="fl-opzo", description=about, allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False, argument_default=argparse.SUPPRESS
        )

    demo = command("demo", "tune λ for 100 synthetic clients, on Flower and Ray")
    _add(demo, "options", ("out", "force", "engine", "workers", "seed"), defaults=False)

    check = command("check", "show how the files are understood, before any training")
    _add_data(check)
    _add(check, "other options", ("loss", "seed", "columns", "epsilon"))
    check.add_argument(
        "--draft", metavar="FILE.toml", help="write a draft for --columns. It comes from the rows, so it isn't public."
    )

    for name, purpose, other in (
        ("fit", "train a personal model for each client; a table's λ is learned", "lams"),
        ("tune", "choose λ, and say whether personalization was worth it", "lam"),
    ):
        training = command(name, purpose)
        _add_data(training)
        _add(training, "model options", [key for key in declared(ModelOptions) if key != other])
        _add(training, "privacy options", declared(PrivacyOptions))
        _add(training, "run options", [key for key in declared(RunOptions) if key not in _DEPLOYMENT_ONLY])

    predict = command("predict", "add predictions to new rows")
    predict.add_argument("run", metavar="RUN", help="a folder that fit or tune wrote")
    predict.add_argument("data", nargs="+", metavar="DATA", help="files or a folder")
    predict.add_argument("--as", metavar="CLIENT", help="use this client's model for every row")
    predict.add_argument(
        "--adapt", metavar="LABELLED", help="fit a newcomer's model from these rows and the mean model"
    )
    predict.add_argument("--interval", metavar="SHARE", help="add low and high: an interval, such as 0.9 for 90%%")
    predict.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help="the rows with prediction and model added: .csv, .xlsx, .parquet or .json",
    )
    _add(predict, "reading options", (*_READING, "exposure"))

    resume = command("resume", "go on with a run that was interrupted, or to a larger --budget")
    resume.add_argument("run", metavar="RUN", help="its folder")
    _add(
        resume,
        "options (default: the run's)",
        ["budget", *(key for key in PLACEMENT if key not in _DEPLOYMENT_ONLY)],
        defaults=False,
    )

    compare = command("compare", "a table of finished runs, with a row for each group that differs only by seed")
    compare.add_argument("data", nargs="+", metavar="RUN", help="their folders")
    compare.add_argument("--out", metavar="FILE", help=".csv, .md, .tex, or .html with curves (default: print CSV)")

    ask = command("ask", "print the trials that a study wants measured, as CSV")
    ask.add_argument("run", metavar="RUN", help="the study's folder, which the first call creates")
    _add(ask, "options (the first call's are kept; --budget can grow)", _STUDY)
    ask.add_argument(
        "--parallel", type=int, metavar="N", help="open trials for each site (default: 1, or the last given)"
    )

    tell = command("tell", "give a study the losses that were measured")
    tell.add_argument("run", metavar="RUN", help="the study's folder")
    tell.add_argument("source", metavar="FILE", help="the table that ask printed, with a loss column")
    tell.add_argument(
        "--correct",
        action="store_true",
        help="let rows replace values that were told already, or differ much from their trials",
    )
    _add(tell, "reading options", [key for key in FORM_OPTIONS if key != "date-order"])

    partition = command("partition", "split one pooled table into client files")
    partition.add_argument("source", metavar="DATA", help="one file")
    partition.add_argument("--clients", required=True, type=int, metavar="N", help="how many")
    partition.add_argument("--dirichlet", type=float, metavar="ALPHA", help="uneven shares: the smaller, the more so")
    partition.add_argument("--by", metavar="COL", help="the column whose values the Dirichlet draw shares out")
    partition.add_argument("--out", required=True, metavar="FOLDER", help="the folder to create")
    partition.add_argument("--force", action="store_true", help="replace an earlier partition")
    _add(partition, "reading options", [*(key for key in _READING if key != "client"), "seed"])
    return parser


def _add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="*", metavar="DATA", help="files or a folder")
    parser.add_argument("--config", metavar="FILE.toml", help="options by their long names; a flag overrides them")
    _add(parser, "data options", declared(DataOptions))


def _add(parser: argparse.ArgumentParser, title: str, names: Collection[str], *, defaults: bool = True) -> None:
    group, options, usual = parser.add_argument_group(title), declared(Settings), Settings()
    for name in names:
        option, default = options[name], getattr(usual, name.replace("-", "_"))
        shown = defaults and default not in (None, ()) and default is not False
        text = (f"{option.help} (default: {default})" if shown else option.help).replace("%", "%%")
        if option.metavar:
            action = "append" if option.repeats else "store"
            group.add_argument(f"--{name}", dest=name, action=action, metavar=option.metavar, help=text)
        else:
            group.add_argument(
                f"--{name}",
                dest=name,
                action=argparse.BooleanOptionalAction if name == "paired" else "store_true",
                help=text,
            )
