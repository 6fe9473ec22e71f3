"""The ``sionna-otfs`` command. Nothing here imports TensorFlow: the workers do."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from . import __version__
from .sweep.errors import ScenarioError


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sionna-otfs", description="BER sweeps of OTFS with index modulation.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    scenarios_help = "a TOML file, a shipped scenario's name, or the first word of several, such as paper"

    run = commands.add_parser("run", help="run scenarios, or continue them")
    run.add_argument("scenarios", nargs="+", metavar="SCENARIO", help=scenarios_help)
    run.add_argument("--out", type=Path, metavar="DIR", help="default: results/NAME; several scenarios go to DIR/NAME")
    run.add_argument("--quick", action="store_true", help="stop each point after two batches; a full run extends it")
    run.add_argument("--quiet", action="store_true", help="report no progress")
    where = run.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=_count,
        metavar="N",
        help="processes on this machine (default: one a core, up to 8; 0 debugs in this one)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    run.set_defaults(command=_run)

    commands.add_parser("list", help="name the shipped scenarios").set_defaults(command=_list)

    info = commands.add_parser("info", help="check scenarios and show their bits, resolutions, taps and memory")
    info.add_argument("scenarios", nargs="+", metavar="SCENARIO", help=scenarios_help)
    info.set_defaults(command=_info)

    plot = commands.add_parser("plot", help="redraw saved results, or overlay several")
    plot.add_argument("results", nargs="+", type=Path, metavar="DIR", help="the folder of a run")
    plot.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help="a .png, .pdf or .svg file, or a folder; default: DIR, or overlay.png",
    )
    plot.add_argument("--metric", choices=("ber", "bler", "nmse"), default="ber")
    plot.add_argument("--select", default="", metavar="TEXT", help="only the curves whose label contains this")
    plot.add_argument("--title")
    plot.set_defaults(command=_plot)
    return parser


def _files(sources: list[str]) -> list[Path]:
    from .sweep.source import locate

    return list(dict.fromkeys(path for source in sources for path in locate(source)))


def _run(arguments: argparse.Namespace) -> None:
    from .sweep import folder, runner
    from .sweep.progress import Progress
    from .sweep.report import table
    from .sweep.results import load_results
    from .sweep.resume import resume
    from .sweep.scenario import load_scenario

    scenarios = [load_scenario(path) for path in _files(arguments.scenarios)]
    names = [scenario.name for scenario in scenarios]
    if len(set(names)) < len(names):
        raise ScenarioError(f"Two of {', '.join(names)} have one name, and would share a folder. Rename one.")
    folders = (
        [arguments.out]
        if arguments.out and len(names) == 1
        else [(arguments.out or Path("results")) / name for name in names]
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with runner.open_pool(scenarios, arguments.workers, arguments.scheduler) as pool:
        for scenario, out in zip(scenarios, folders):  # every refusal comes before any work
            with folder.locked(out):
                resume(folder.stored_results(out), scenario, lambda _: None)
        for scenario, out in zip(scenarios, folders):
            progress = Progress(None if arguments.quiet else sys.stderr)
            try:
                results = runner.run_on(pool, scenario.quick() if arguments.quick else scenario, out, progress, _tell)
            except KeyboardInterrupt:
                if folder.stored_results(out):
                    print(table(load_results(out)))
                raise
            print(f"{table(results)}\nSaved in {out}", flush=True)


def _list(arguments: argparse.Namespace) -> None:
    from .sweep.report import aligned
    from .sweep.source import parse, shipped

    files = shipped()
    print(aligned([[name, parse(path)[0].get("title", "")] for name, path in files.items()]))
    print(f"\nThe files are in {next(iter(files.values())).parent}")


def _info(arguments: argparse.Namespace) -> None:
    from .sweep.report import describe
    from .sweep.scenario import load_scenario

    print("\n\n".join([describe(load_scenario(path)) for path in _files(arguments.scenarios)]))


def _plot(arguments: argparse.Namespace) -> None:
    from .sweep.plots import plot_results, save_figure
    from .sweep.results import load_results

    results, first = [load_results(path) for path in arguments.results], arguments.results[0]
    out = arguments.out or (Path("overlay.png") if len(results) > 1 else first if first.is_dir() else first.parent)
    if out.is_dir() or not out.suffix:
        paths = [out / f"{arguments.metric}.{suffix}" for suffix in ("png", "pdf")]
    elif out.suffix.lower() in (".png", ".pdf", ".svg"):
        paths = [out]
    else:
        raise ScenarioError(f"Cannot draw a {out.suffix} file. Use .png, .pdf or .svg.")
    figure = plot_results(*results, metric=arguments.metric, select=arguments.select, title=arguments.title)
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, *paths)
    print("Saved " + " and ".join(map(str, paths)))


def _tell(text: str) -> None:
    print(text, file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 2 for something that the user can mend, or 130 after Ctrl-C."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # labels may hold what the terminal cannot show
    try:
        arguments.command(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ScenarioError, OSError) as error:
        _tell(f"sionna-otfs: {error}")
        return 2
    except KeyboardInterrupt:
        _tell("Interrupted. Run the same command again to continue.")
        return 130
    return 0
