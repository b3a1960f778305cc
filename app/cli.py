"""The command line. It loads nothing heavy until a command runs, so `--help` answers at once."""

import argparse
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from shadowprice import file_options
from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.cluster.ray.local import RayFailure
from shadowprice.stream.kafka.errors import KafkaFailure
from shadowprice.stream.kafka.topics import CLIENTS, ROLES

DONE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
POLICY_HELP = (
    "adaptive (the default), greedy, mirror-descent, or the paper's packing, feasibility, linear, "
    "convex, convex-estimated or smooth; options follow a colon, as in linear:learner=gradient"
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code."""
    options = parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _log_to_stderr(timestamps=options.command in ("run", "serve"))
    if options.command != "replay":  # which has them among its own warnings
        for note in options.overridden:
            logging.getLogger("shadowprice").warning("%s", note)
    # A terminated command then cleans up just as an interrupted one does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        command = importlib.import_module(f"shadowprice.commands.{options.command}")
        return int(command.main(options) or DONE)
    except KeyboardInterrupt:
        print("shadowprice: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (InputError, Failure, KafkaFailure, RayFailure, OSError) as error:
        print(f"shadowprice: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED


def _log_to_stderr(timestamps: bool) -> None:
    handler = logging.StreamHandler()
    layout = "%(asctime)s %(levelname)s %(message)s" if timestamps else "shadowprice: %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S"))
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    ours = logging.getLogger("shadowprice")
    ours.handlers = [handler]
    ours.propagate = False
    ours.setLevel(logging.INFO if timestamps else logging.WARNING)


def parser() -> argparse.ArgumentParser:
    """Every command and its options."""
    top = argparse.ArgumentParser(
        prog="shadowprice",
        description="Decide requests one at a time so that shared budgets earn the most.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input or usage.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {version('shadowprice')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, *groups) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.set_defaults(overridden=[])
        for add_arguments in groups:
            add_arguments(command)
    return top


class _Last(argparse.Action):
    """Keeps the last value of a flag, and notes the earlier ones in `overridden`."""

    def __call__(self, _: Any, options: argparse.Namespace, value: Any, flag: Any = None) -> None:
        if (earlier := getattr(options, self.dest)) is not None:
            note = f"{flag} is given more than once, so {earlier} is ignored"
            options.overridden = [*options.overridden, note]
        setattr(options, self.dest, value)


def _log(command: argparse.ArgumentParser) -> None:
    about = "CSV, Parquet, Excel, JSON Lines or Arrow: a file, a folder, or - for standard input"
    command.add_argument("log", metavar="LOG", help=about)
    file_options.add_arguments(command)


def _problem(command: argparse.ArgumentParser, required: bool = True) -> None:
    about = "a TOML problem file, or a table of budgets (CSV, Excel, Parquet)"
    command.add_argument("--problem", required=required, metavar="FILE", help=about, action=_Last)


def _json(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object")


def _events(command: argparse.ArgumentParser) -> None:
    about = "JSON Lines of timed settlements and edits"
    command.add_argument("--events", metavar="FILE", help=about)


def _job(command: argparse.ArgumentParser, required: bool = True) -> None:
    add = command.add_argument_group("Kafka").add_argument
    about = "brokers, separated by commas (default: bootstrap.servers of the client properties)"
    add("--bootstrap", default="", metavar="HOST:PORT", help=about)
    add("--job", required=required, help="its topics are JOB.requests and so on")
    add("--client-properties", metavar="FILE", help="TLS and SASL settings")
    add("--client", default="", choices=CLIENTS, help="(default: confluent, if it is installed)")
    add(
        "--topic",
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help=f"another name for one of: {', '.join(ROLES)}",
    )


def _partitions(command: argparse.ArgumentParser) -> None:
    about = "of topics that have to be created (default: 4, or the shards if they are more)"
    command.add_argument("--partitions", type=int, metavar="N", help=about)
    about = "of topics that have to be created (default: 3, or the brokers if they are fewer)"
    command.add_argument("--replication-factor", type=int, metavar="N", help=about)


def _replay(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--policy", action="append", metavar="NAME", help=f"{POLICY_HELP}; repeat to compare")
    add("--shards", type=int, default=1, metavar="N", help="decide as so many shards would")
    add("--ray", nargs="?", const="", metavar="ADDRESS", help="run the shards as Ray actors")
    add("--shuffle", type=int, metavar="SEED", help="put the requests in a random order")
    add("--shuffles", type=int, default=1, metavar="N", help="average over so many random orders")
    add("--decisions", metavar="OUT", help="write them as .parquet, .csv, .tsv, .jsonl or .arrow")
    add("--report", metavar="OUT.html", help="write a page of charts")
    about = "also replay under this problem, and compare the two"
    add("--what-if", metavar="FILE", help=about, action=_Last)
    add("--no-optimum", action="store_true", help="skip the hindsight optimum")


def _run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--policy", metavar="NAME", help=POLICY_HELP)
    add("--shards", type=int, default=1, metavar="N", help="actors that share the partitions")
    add("--ray", metavar="ADDRESS", help="join this Ray cluster, which has a node on this host")
    add("--until-drained", action="store_true", help="stop once every request has its decision")
    add("--metrics", metavar="[HOST:]PORT", help="serve the console, /metrics and /health")
    about = "consumer group that shows the offsets to monitoring tools, or '' (default: JOB)"
    add("--group", metavar="NAME", help=about)
    add("--skip-lost", action="store_true", help="go on past requests that retention has deleted")
    about = "where a new job begins in its requests (default: earliest)"
    add("--from", dest="since", metavar="earliest|latest|TIME", help=about)
    add("--max-age", type=float, metavar="SECONDS", help="answer older requests as stale")


def _serve(command: argparse.ArgumentParser) -> None:
    _problem(command, required=False)
    _job(command, required=False)
    add = command.add_argument
    add("--state", metavar="DIR", help="where spend is kept, unless in a --job; made if need be")
    add("--port", type=int, default=8000, metavar="N", help="(%(default)s; 0 for any that is free)")
    add("--host", default="127.0.0.1", help="any but loopback needs a token (%(default)s)")
    add("--token-file", metavar="FILE", help="a token a line (default: $SHADOWPRICE_TOKEN)")
    about = "a request's id gets the same decision for at least so long (default: 60)"
    add("--retry-seconds", type=float, metavar="SECONDS", help=about)
    add("--record", action="store_true", help="keep the traffic in the folder, for `export`")
    add("--record-days", type=float, metavar="N", help="drop older traffic (default: 62)")
    add("--record-mb", type=float, metavar="N", help="and the oldest beyond this (default: 10000)")
    add("--policy", metavar="NAME", help=POLICY_HELP)


def _status(command: argparse.ArgumentParser) -> None:
    _job(command, required=False)
    add = command.add_argument
    add("resource", nargs="?", metavar="RESOURCE", help="show only this one")
    add("--user", metavar="ID", help="also show what this user has left")
    add("--url", help="a server, in place of --job; its token is $SHADOWPRICE_TOKEN")
    add("--state", metavar="DIR", help="a server's folder, in place of --job")


def _export(command: argparse.ArgumentParser) -> None:
    _job(command, required=False)
    add = command.add_argument
    add("--state", metavar="DIR", help="the folder of `serve --record`, in place of --job")
    add("--output", required=True, metavar="DIR", help="a new or an empty folder")
    add("--from", dest="since", metavar="TIME", help="the first time, such as 2026-03-01")
    add("--to", metavar="TIME", help="the first time that is left out, such as 2026-04-01")


def _move(command: argparse.ArgumentParser) -> None:
    command.add_argument("--state", required=True, metavar="DIR", help="a stopped server's folder")


def _feed(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--rate", type=float, metavar="N", help="requests a second (default: as fast as possible)")
    add("--format", choices=("json", "arrow"), default="json", help="of the messages")


def _set(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("resource", nargs="?", metavar="RESOURCE", help="leave it out to edit the job itself")
    add("--add", action="store_true", default=None, help="the resource is new")
    add("--remove", action="store_true", default=None, help="the resource is finished for good")
    add("--table", metavar="FILE", help="a table of budgets, whose rows all apply or none does")
    caps = (f"{each}-cap" for each in ("minute", "hourly", "daily", "weekly", "monthly", "user"))
    numbers = "user-cap-seconds", "floor", "penalty", "quadratic-penalty", "hold-seconds"
    for key in ("budget", *caps, *numbers):
        add(f"--{key}", type=float, metavar="X")
    for key in ("decimals", "horizon"):
        add(f"--{key}", type=int, metavar="N")
    for key in ("start", "end"):
        add(f"--{key}", metavar="TIME", help="such as 2026-03-01T09:00:00Z")
    add("--last-day", metavar="DATE", help="in place of --end, to include that whole day")
    add("--pacing", choices=("even", "asap"))
    add("--clock", choices=("auto", "live", "requests"), help="what the job's time goes by")
    add("--overrun", choices=("clip", "bill"))
    switch = command.add_mutually_exclusive_group().add_argument
    switch("--pause", dest="paused", action="store_const", const=True)
    switch("--resume", dest="paused", action="store_const", const=False)


def _adjust(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("resource", metavar="RESOURCE")
    add("amount", type=float, metavar="AMOUNT", help="to add to its spend; a refund is negative")
    add("--time", metavar="TIME", help="whose day, month and so on it counts in (default: now)")
    add("--user", metavar="ID", help="whose count under the user_cap it also corrects")
    add("--id", metavar="TEXT", help="such as an invoice's number: each id is applied only once")


def _wait(command: argparse.ArgumentParser) -> None:
    about = "for the job's answer"
    command.add_argument("--wait", type=float, default=30, metavar="SECONDS", help=about)


def _draft(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--share", type=float, default=0.5, help="of its demand that each budget covers (0.5)")
    add("--output", metavar="FILE.toml", help="write it here, and not to standard output")


def _demo(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--bootstrap", metavar="HOST:PORT", help="use this broker, instead of starting one")
    add("--report", default="shadowprice-demo.html", metavar="OUT.html", help="(%(default)s)")


_COMMANDS: dict[str, tuple[Any, ...]] = {
    "replay": ("decide a log's requests", _problem, _replay, _events, _json, _log),
    "draft": ("write a first problem file for a log", _draft, _log),
    "check": ("check a problem against a log, without running it", _problem, _json, _log),
    "serve": (
        "answer requests over HTTP, from a folder or in front of a Kafka job",
        _serve,
        file_options.add_arguments,
    ),
    "run": (
        "serve a job from Kafka",
        _problem,
        _run,
        _partitions,
        _json,
        _job,
        file_options.add_arguments,
    ),
    "move": ("begin a new Kafka job from a server's folder", _move, _partitions, _json, _job),
    "feed": ("send a log's requests to a job", _feed, _events, _partitions, _job, _log),
    "status": ("show what is left of each limit: of a job, a server or a folder", _status, _json),
    "set": (
        "edit a running job, and wait until every shard follows",
        _set,
        _wait,
        _job,
        file_options.add_arguments,
    ),
    "adjust": ("record a refund, or spend that the job did not decide", _adjust, _wait, _job),
    "audit": ("recompute a job's spend from its decisions", _json, _job),
    "export": ("write a job's traffic as a log to replay, with a statement", _export, _json),
    "demo": ("stream a generated day of ad traffic through Kafka and Ray", _demo),
}
