"""The ``sionna-otfs`` command. Each subcommand imports what it needs, so that help and errors come at once."""

import argparse
import contextlib
import io
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from . import __version__
from .scenario.errors import CurveError, ScenarioError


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
    run.add_argument("--fresh", action="store_true", help="start again; earlier results move to DIR/results-old")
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

    kinds = commands.add_parser("kinds", help="show the keys of a scenario's tables, and their kinds, plugins too")
    kinds.add_argument("tables", nargs="*", metavar="TABLE", help="such as detector; default: all")
    kinds.set_defaults(command=_kinds)

    frames = commands.add_parser("frames", help="write a curve's bits, x, y, h and no to a file for other tools")
    frames.add_argument("scenario", metavar="SCENARIO", help="a TOML file or a shipped scenario's name")
    frames.add_argument("--out", type=Path, required=True, metavar="FILE", help="a new .npz or .mat file")
    frames.add_argument("--frames", type=_count, default=100, metavar="N", help="at each SNR (default: %(default)s)")
    frames.add_argument("--curve", metavar="LABEL", help="needed if the scenario has several")
    frames.add_argument("--value", type=float, metavar="X", help="of sweep.over, if the scenario has several")
    frames.add_argument("--snr-db", type=float, nargs="+", metavar="DB", help="default: the curve's own")
    frames.set_defaults(command=_frames)

    spectrum = commands.add_parser("spectrum", help="plot and list each curve's spectrum, PAPR, ACLR and EVM")
    spectrum.add_argument("scenario", metavar="SCENARIO", help="a TOML file or a shipped scenario's name")
    spectrum.add_argument("--out", type=Path, metavar="DIR", help="default: results/NAME-spectrum")
    spectrum.add_argument("--frames", type=_count, metavar="N", help="default: a million samples' worth, up to 2,000")
    spectrum.add_argument("--oversampling", type=_count, default=8, metavar="N", help="default: %(default)s")
    spectrum.add_argument(
        "--channel-width", type=float, metavar="X", help="for the ACLR, over the sample rate (default: 1 + roll-off)"
    )
    spectrum.add_argument("--value", type=float, metavar="X", help="of sweep.over, for the spectrum (default: first)")
    spectrum.set_defaults(command=_spectrum)
    recordings = ".sigmf-meta, .sigmf, .npy or raw"
    transmit = commands.add_parser("transmit", help="turn a file into the samples of a scenario's link, for a radio")
    receive = commands.add_parser("receive", help="find the frames in a recording, and decode the file that they carry")
    for end, command, source, out in (
        (transmit, _transmit, ("FILE", "any file"), ("RECORDING", f"a new {recordings} file")),
        (receive, _receive, ("RECORDING", f"a {recordings} file"), ("FILE", "a new file")),
    ):
        end.add_argument("scenario", metavar="SCENARIO", help="a TOML file or a shipped scenario's name, such as radio")
        end.add_argument("source", type=Path, metavar=source[0], help=source[1])
        end.add_argument("--out", type=Path, required=True, metavar=out[0], help=out[1])
        end.add_argument("--sample-rate", type=float, metavar="HZ", help="default: as recorded, or else the link's")
        end.add_argument("--datatype", metavar="TYPE", help="such as ci16_le or cu8 (default: by the file, or cf32_le)")
        end.add_argument("--curve", metavar="LABEL", help="needed if the scenario has several")
        end.add_argument("--value", type=float, metavar="X", help="of sweep.over, if the scenario has several")
        end.set_defaults(command=command)

    plot = commands.add_parser("plot", help="redraw saved results, or overlay several")
    plot.add_argument("results", nargs="+", type=Path, metavar="DIR", help="the folder of a run")
    plot.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help="a .png, .pdf, .svg or .eps file, a .tex file for pgfplots, or a folder; default: DIR, or overlay.png",
    )
    plot.add_argument("--metric", default="ber", help="ber, bler, nmse, rate, throughput, time, or one of your own")
    plot.add_argument("--select", default="", metavar="TEXT", help="only the curves whose label contains this")
    plot.add_argument("--title")
    for axis in "xy":
        plot.add_argument(f"--{axis}lim", type=float, nargs=2, metavar=("LOW", "HIGH"), help=f"of the {axis} axis")
    plot.add_argument("--one-panel", dest="panels", action="store_false", help="however many curves there are")
    plot.add_argument("--size", choices=["one-column", "two-column"], help="of an IEEE page")
    plot.add_argument(
        "--published",
        action="append",
        default=[],
        metavar="[LABEL=]CSV",
        help="also draw the curves of this file, such as another paper's; may be repeated",
    )
    plot.set_defaults(command=_plot)

    verify = commands.add_parser("verify", help="check a scenario's detector, sampling and LLRs against references")
    verify.add_argument("scenario", metavar="SCENARIO", help="a TOML file or a shipped scenario's name")
    verify.add_argument("--curve", metavar="LABEL", help="default: each")
    verify.add_argument("--value", type=float, metavar="X", help="of sweep.over (default: the last)")
    verify.add_argument("--snr-db", type=float, nargs="+", metavar="DB", help="default: up to four of the curve's own")
    verify.add_argument("--frames", type=_count, metavar="N", help="at each SNR (default: 512 for 64 x 16)")
    verify.add_argument("--units", type=_count, metavar="N", help="of the dense reference's frame (default: 128)")
    verify.add_argument("--workers", type=_count, metavar="N", help="as for run")
    verify.add_argument("--quiet", action="store_true", help="report no progress")
    verify.set_defaults(command=_verify)

    table = commands.add_parser("table", help="show the SNR at a target error rate, and the gains over one curve")
    table.add_argument("results", type=Path, metavar="DIR", help="the folder of a run")
    target = table.add_mutually_exclusive_group()
    target.add_argument("--ber", type=float, metavar="RATE", help="the target (default: 1e-3)")
    target.add_argument("--bler", type=float, metavar="RATE", help="a target for the block error rate")
    table.add_argument("--against", metavar="LABEL", help="a positive gain needs less SNR than this curve")
    table.add_argument("--unpaired", dest="paired", action="store_false", help="treat the curves as independent")
    table.add_argument("--out", type=Path, metavar="FILE", help="also write a .csv, .md or .tex file")
    table.set_defaults(command=_table)
    return parser


def _files(sources: list[str]) -> list[Path]:
    from .scenario.source import locate

    return list(dict.fromkeys(path for source in sources for path in locate(source)))


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """SIGTERM and SIGHUP act as Ctrl-C does, unless they are ignored, as under nohup."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]

    def interrupt(*_: object) -> None:
        for number in numbers:  # a terminal that closes sends a second one, which must not stop the saving
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _run(arguments: argparse.Namespace) -> None:
    from . import run
    from .report.progress import Progress
    from .scenario.reader import load_scenario
    from .sweep.record import folder
    from .sweep.record.results import load_results

    scenarios = [load_scenario(path) for path in _files(arguments.scenarios)]
    names = [scenario.name for scenario in scenarios]
    if len(set(names)) < len(names):
        raise ScenarioError(f"Two of {', '.join(names)} have one name, and would share a folder. Rename one.")
    folders = (
        [arguments.out]
        if arguments.out and len(names) == 1
        else [(arguments.out or Path("results")) / name for name in names]
    )
    stream, failures = None if arguments.quiet else sys.stderr, []
    with _interruptible(), run.open_pool(scenarios, arguments.workers, arguments.scheduler) as pool:
        for scenario, out in zip(scenarios, folders):  # every refusal comes before any work
            run.check_folder(scenario, out, arguments.fresh)
        for out in folders if arguments.fresh else []:  # all at once, so that a plain run can continue them all
            run.start_afresh(out, Progress(stream))
        for scenario, out in zip(scenarios, folders):
            try:
                results = run.run_on(pool, scenario.quick() if arguments.quick else scenario, out, Progress(stream))
            except KeyboardInterrupt:
                if folder.stored_results(out):
                    _show(load_results(out))
                raise
            except CurveError as error:
                if arguments.workers == 0 and error.__cause__:
                    traceback.print_exception(error.__cause__)
                results = error.results
                failures.append(f"{scenario.name}: " * (len(scenarios) > 1) + str(error))
            _show(results, f"Saved in {out}")
    if failures:
        raise ScenarioError("\n".join(failures))


def _list(arguments: argparse.Namespace) -> None:
    from .report.terminal import show
    from .scenario.source import parse, shipped

    files = shipped()
    show(sys.stdout, [[name, parse(path)[0].get("title", "")] for name, path in files.items()])
    print(f"\nThe files are in {next(iter(files.values())).parent}")


def _info(arguments: argparse.Namespace) -> None:
    from .report.info import describe
    from .scenario.reader import load_scenario

    print("\n\n".join([describe(load_scenario(path)) for path in _files(arguments.scenarios)]))


def _kinds(arguments: argparse.Namespace) -> None:
    from .report.keys import TOP, table_rows
    from .report.terminal import show
    from .scenario.registry import TABLE_NAMES, Registry

    names = TOP, *TABLE_NAMES
    for table in sorted(set(arguments.tables) - set(names)):
        raise ScenarioError(f"[{table}] is no table of a scenario. Those are {', '.join(names)}.")
    for table in arguments.tables or names:
        heading, rows = table_rows(table, Registry())
        print("At the top of the file" if table == TOP else f"[{table}]")
        show(sys.stdout, rows, heading)
        print()


def _frames(arguments: argparse.Namespace) -> None:
    from .scenario.reader import load_scenario
    from .sweep.frames import save_frames

    choices = arguments.frames, arguments.curve, arguments.value, arguments.snr_db
    content = save_frames(load_scenario(arguments.scenario), arguments.out, *choices)
    shapes = [f"{name} {list(values.shape)}" for name, values in content.items() if hasattr(values, "shape")]
    print(f"Saved {', '.join(shapes)} in {arguments.out}")


def _spectrum(arguments: argparse.Namespace) -> None:
    from .report.transmitter.spectrum import save_spectrum
    from .scenario.reader import load_scenario

    scenario = load_scenario(arguments.scenario)
    options = {name: getattr(arguments, name) for name in ("oversampling", "channel_width", "value")}
    out = arguments.out or Path("results", f"{scenario.name}-spectrum")
    save_spectrum(scenario, out, sys.stdout, num_frames=arguments.frames, **options)


def _radio_system(arguments: argparse.Namespace) -> Any:
    from .radio.transmit import radio_system
    from .scenario.reader import load_scenario

    return radio_system(load_scenario(arguments.scenario), arguments.curve, arguments.value)


def _transmit(arguments: argparse.Namespace) -> None:
    from .radio.transmit import transmit

    with _interruptible():
        files = arguments.source, arguments.out
        print(transmit(_radio_system(arguments), *files, arguments.sample_rate, arguments.datatype))


def _receive(arguments: argparse.Namespace) -> int:
    from .radio.receive import receive

    with _interruptible():
        files = arguments.source, arguments.out
        report, is_whole = receive(_radio_system(arguments), *files, arguments.sample_rate, arguments.datatype)
    print(report)
    return int(not is_whole)


def _labelled(files: list[str]) -> dict[str, str]:
    """By label, from words such as ``Qian 2023=fig8.csv``. A file without one has its name as its label."""
    found: dict[str, str] = {}
    for word in files:
        label, _, file = ("", "", word) if os.path.exists(word) else word.rpartition("=")
        if found.setdefault(label or Path(file).stem, file) != file:
            raise ScenarioError(f"Two files have the label {label or Path(file).stem!r}. Write LABEL={file}.")
    return found


def _plot(arguments: argparse.Namespace) -> None:
    from .report.figures import SUFFIXES, save_sealed
    from .report.plots import plot_results, save_figure
    from .sweep.record.results import load_results

    results, first = [load_results(path) for path in arguments.results], arguments.results[0]
    home = first if first.is_dir() else first.parent
    out = arguments.out or (Path("overlay.png") if len(results) > 1 else home)
    is_folder = out.is_dir() or not out.suffix
    if not is_folder and out.suffix.lower() not in (*SUFFIXES, ".eps", ".tex"):
        raise ScenarioError(f"Cannot draw a {out.suffix} file. Use .png, .pdf, .svg, .eps or .tex.")
    paths = [out / f"{arguments.metric}{suffix}" for suffix in SUFFIXES] if is_folder else [out]
    options = {name: getattr(arguments, name) for name in ("metric", "select", "title", "xlim", "ylim", "panels")}
    figure = plot_results(*results, **options, size=arguments.size, published=_labelled(arguments.published))
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    if paths == [arguments.out]:
        save_figure(figure, *paths)
    else:
        paths = [save_sealed(figure, path, results[0] if path.parent.samefile(home) else None) for path in paths]
    print("Saved " + ", ".join(map(str, paths)))


def _verify(arguments: argparse.Namespace) -> int:
    from .report.progress import Progress
    from .scenario.reader import load_scenario
    from .sweep.runner import open_pool
    from .verify import checks

    choices = arguments.curve, arguments.value, arguments.snr_db, arguments.frames
    units = checks.MOST_UNITS if arguments.units is None else arguments.units
    plans, words = checks.plans(load_scenario(arguments.scenario), *choices, units), []
    scenarios = [plan.scenario() for plan in plans if plan.runs]
    with _interruptible(), open_pool(scenarios, arguments.workers if scenarios else 0, None) as pool:
        for plan in plans:
            progress = Progress(None if arguments.quiet else sys.stderr)
            for name, (word, evidence) in checks.verdicts(pool, plan, progress):
                print(f"{plan.label}: {name}: {word}; {evidence}.", flush=True)
                words.append(word)
    print(checks.summary(words))
    return int(checks.DISAGREE in words)


def _table(arguments: argparse.Namespace) -> None:
    from .report.paper.gains import FORMATS, GainTable
    from .sweep.record.folder import TABLE_NAME, write_atomically
    from .sweep.record.gains import target_of
    from .sweep.record.results import RECORD_NAME, load_results

    out = arguments.out
    if out and out.suffix.lower() not in FORMATS:
        raise ScenarioError(f"Cannot write {out}: its name must end in .csv, .md or .tex.")
    if out and out.name == TABLE_NAME and out.with_name(RECORD_NAME).exists():
        raise ScenarioError(f"{out} is the table of a run. Give another --out, such as gains.csv.")
    results = load_results(arguments.results)
    rows = results.gains(arguments.against, arguments.ber, bler=arguments.bler, paired=arguments.paired)
    if not rows:
        raise ScenarioError(f"{arguments.results} holds no curve. Run its scenario first.")
    table = GainTable(rows, arguments.against, target_of(arguments.ber, arguments.bler))
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out, getattr(table, FORMATS[out.suffix.lower()])().encode())
    table.show(sys.stdout)
    if out:
        print(f"Saved {out}")


def _discard(stream: TextIO) -> None:
    """Send a broken stream to nowhere, so that Python's last flush of it does not fail."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _show(results: Any, *lines: str) -> None:
    """Print what a run has also saved. It goes on if nobody is reading."""
    from .report.tables import show_results

    try:
        show_results(sys.stdout, results)
        sys.stdout.writelines(f"{line}\n" for line in lines)
        sys.stdout.flush()
    except OSError:
        _discard(sys.stdout)


def _tell(text: str) -> None:
    from .report.progress import Progress

    Progress(sys.stderr).note(text)


def _show_warning(message: object, *_: object, **__: object) -> None:
    from .files.text import warning_line

    _tell(warning_line(message))


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 2 for what the user can fix, or 130 after Ctrl-C, SIGTERM or SIGHUP.

    It returns 1 if `verify` disagrees, or if `receive` gets only a part of a file.
    """
    arguments = _parser().parse_args(argv)
    is_debugging = getattr(arguments, "workers", None) == 0
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "0" if is_debugging else "3")  # a plugin may import TensorFlow
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # labels may hold what the terminal cannot show
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = arguments.command(arguments) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        _discard(sys.stdout)
        return 141
    except (ScenarioError, OSError) as error:
        _tell(f"sionna-otfs: {error}")
        return 2
    except KeyboardInterrupt:
        again = "again without --fresh" if getattr(arguments, "fresh", False) else "again"
        _tell("Interrupted." + f" Run the same command {again} to continue." * (arguments.command is _run))
        return 130
    finally:
        try:
            sys.stderr.flush()
        except OSError:
            _discard(sys.stderr)
    return code
