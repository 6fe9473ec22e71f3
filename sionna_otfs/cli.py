"""The ``sionna-otfs`` command. Only a command that needs TensorFlow, Matplotlib or SciPy waits for them to load."""

import argparse
import contextlib
import io
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from . import __version__, run, verify
from .files.text import warning_line
from .report.info import TOP, describe, table_rows
from .report.plots import IEEE_INCHES, SUFFIXES, plot_results, rendered, save_figure
from .report.tables import FORMATS, GainTable, show_results
from .report.terminal import Progress, show
from .results.folder import stored_results, write_atomically, write_own
from .results.gains import target_of
from .results.record import RECORD_NAME, TABLE_NAME, Results, load_results
from .scenario.curves import Scenario
from .scenario.errors import CurveError, ScenarioError
from .scenario.reader import load_scenario
from .scenario.registry import TABLE_NAMES, Registry
from .scenario.source import locate, parse, shipped
from .sweep.frames import save_frames


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


# The arguments that several commands have
_SHARED: dict[str, dict[str, Any]] = {
    "scenario": {"metavar": "SCENARIO", "help": "a TOML file or a shipped scenario's name"},
    "scenarios": {"nargs": "+", "metavar": "SCENARIO", "help": "a file, a shipped name, or its first word, as paper"},
    "--curve": {"metavar": "LABEL", "help": "one of the scenario's curves"},
    "--value": {"type": float, "metavar": "X", "help": "one of the values of sweep.over"},
    "--snr-db": {"type": float, "nargs": "+", "metavar": "DB", "help": "default: from the curve's own"},
    "--workers": {"type": _count, "metavar": "N", "help": "processes (default: one a core, up to 8; 0 debugs here)"},
    "--quiet": {"action": "store_true", "help": "report no progress"},
    "--sample-rate": {"type": float, "metavar": "HZ", "help": "default: as recorded, or else the link's"},
    "--datatype": {"metavar": "TYPE", "help": "such as ci16_le or cu8 (default: by the file, or cf32_le)"},
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sionna-otfs", description="BER sweeps of OTFS with index modulation.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Callable[..., int | None], *shared: str) -> Callable[..., Any]:
        """It has the function's name and docstring. Returns what adds its own arguments."""
        own = commands.add_parser(function.__name__[1:], help=function.__doc__, description=function.__doc__)
        own.set_defaults(command=function)
        for name in shared:
            own.add_argument(name, **_SHARED[name])
        return own.add_argument

    add = command(_run, "scenarios", "--workers", "--quiet")
    add("--out", type=Path, metavar="DIR", help="default: results/NAME; several scenarios go to DIR/NAME")
    add("--quick", action="store_true", help="stop each point after two batches; a full run extends it")
    add("--fresh", action="store_true", help="start again; earlier results move to DIR/results-old")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, in place of --workers")

    command(_list)
    command(_info, "scenarios")
    command(_kinds)("tables", nargs="*", metavar="TABLE", help="such as detector; default: all")

    add = command(_frames, "scenario", "--curve", "--value", "--snr-db")
    add("--out", type=Path, required=True, metavar="FILE", help="a new .npz or .mat file")
    add("--frames", type=_count, default=100, metavar="N", help="at each SNR (default: %(default)s)")

    add = command(_spectrum, "scenario", "--value")
    add("--out", type=Path, metavar="DIR", help="default: results/NAME-spectrum")
    add("--frames", type=_count, metavar="N", help="default: a million samples' worth, up to 2,000")
    add("--oversampling", type=_count, default=8, metavar="N", help="default: %(default)s")
    add("--channel-width", type=float, metavar="X", help="for the ACLR, over the sample rate (default: 1 + roll-off)")

    add = command(_transmit, "scenario", "--curve", "--value", "--sample-rate", "--datatype")
    add("source", type=Path, metavar="FILE", help="any file")
    add("--out", type=Path, required=True, metavar="RECORDING", help="a new .sigmf-meta, .sigmf, .npy or raw file")

    add = command(_receive, "scenario", "--curve", "--value", "--sample-rate", "--datatype")
    add("source", type=Path, metavar="RECORDING", help="a .sigmf-meta, .sigmf, .npy or raw file")
    add("--out", type=Path, required=True, metavar="FILE", help="a new file")

    add = command(_plot)
    add("results", nargs="+", type=Path, metavar="DIR", help="the folder of a run")
    add("--out", type=Path, help="a .png, .pdf, .svg, .eps or .tex file, or a folder; default: DIR, or overlay.png")
    add("--metric", default="ber", help="ber, bler, nmse, rate, throughput, time, or one of your own")
    add("--select", default="", metavar="TEXT", help="only the curves whose label contains this")
    add("--title")
    for axis in "xy":
        add(f"--{axis}lim", type=float, nargs=2, metavar=("LOW", "HIGH"), help=f"of the {axis} axis")
    add("--one-panel", dest="panels", action="store_false", help="however many curves there are")
    add("--size", choices=IEEE_INCHES, help="of an IEEE page")
    add("--published", action="append", metavar="[LABEL=]CSV", help="also draw another paper's curves; may be repeated")

    add = command(_verify, "scenario", "--curve", "--value", "--snr-db", "--workers", "--quiet")
    add("--frames", type=_count, metavar="N", help="at each SNR (default: 512 for 64 x 16)")
    add("--units", type=_count, default=verify.MOST_UNITS, metavar="N", help="for the reference (default: %(default)s)")

    add = command(_table)
    add("results", type=Path, metavar="DIR", help="the folder of a run")
    add("--ber", type=float, metavar="RATE", help="the target (default: 1e-3)")
    add("--bler", type=float, metavar="RATE", help="a target for the block error rate, in place of --ber")
    add("--against", metavar="LABEL", help="a positive gain needs less SNR than this curve")
    add("--unpaired", dest="paired", action="store_false", help="treat the curves as independent")
    add("--out", type=Path, metavar="FILE", help="also write a .csv, .md or .tex file")
    return parser


def _scenarios(sources: list[str]) -> list[Scenario]:
    return [load_scenario(path) for path in dict.fromkeys(path for source in sources for path in locate(source))]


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
    """Run scenarios, or continue them."""
    scenarios = _scenarios(arguments.scenarios)
    names = [scenario.name for scenario in scenarios]
    if len(set(names)) < len(names):
        raise ScenarioError(f"Two of {', '.join(names)} have one name, and would share a folder. Rename one.")
    home, stream, failures = arguments.out or Path("results"), None if arguments.quiet else sys.stderr, []
    folders = [home] if arguments.out and len(names) == 1 else [home / name for name in names]
    with _interruptible(), run.open_pool(scenarios, arguments.workers, arguments.scheduler) as pool:
        for scenario, out in zip(scenarios, folders):  # every refusal comes before any work
            run.check_folder(scenario, out, arguments.fresh)
        for out in folders if arguments.fresh else []:  # all at once, so that a plain run can continue them all
            run.start_afresh(out, Progress(stream))
        for scenario, out in zip(scenarios, folders):
            try:
                results = run.run_on(pool, scenario.quick() if arguments.quick else scenario, out, Progress(stream))
            except KeyboardInterrupt:
                if stored := stored_results(out):
                    _show(stored)
                raise
            except CurveError as error:
                if arguments.workers == 0 and error.__cause__:
                    traceback.print_exception(error.__cause__)
                results = error.results
                failures.append(f"{scenario.name}: {error}" if len(scenarios) > 1 else str(error))
            _show(results, f"Saved in {out}")
    if failures:
        raise ScenarioError("\n".join(failures))


def _list(arguments: argparse.Namespace) -> None:
    """Name the shipped scenarios."""
    files = shipped()
    show(sys.stdout, [[name, parse(path)[0].get("title", "")] for name, path in files.items()])
    print(f"\nThe files are in {next(iter(files.values())).parent}")


def _info(arguments: argparse.Namespace) -> None:
    """Check scenarios and show their bits, resolutions, taps and memory."""
    print("\n\n".join(map(describe, _scenarios(arguments.scenarios))))


def _kinds(arguments: argparse.Namespace) -> None:
    """Show the keys of a scenario's tables, and their kinds, plugins too."""
    names = TOP, *TABLE_NAMES
    for table in sorted(set(arguments.tables) - set(names)):
        raise ScenarioError(f"[{table}] is no table of a scenario. Those are {', '.join(names)}.")
    for table in arguments.tables or names:
        heading, rows = table_rows(table, Registry())
        print("At the top of the file" if table == TOP else f"[{table}]")
        show(sys.stdout, rows, heading)
        print()


def _frames(arguments: argparse.Namespace) -> None:
    """Write a curve's bits, x, y, h and no to a file for other tools."""
    choices = arguments.frames, arguments.curve, arguments.value, arguments.snr_db
    content = save_frames(load_scenario(arguments.scenario), arguments.out, *choices)
    shapes = [f"{name} {list(values.shape)}" for name, values in content.items() if hasattr(values, "shape")]
    print(f"Saved {', '.join(shapes)} in {arguments.out}")


def _spectrum(arguments: argparse.Namespace) -> None:
    """Plot and list each curve's spectrum, PAPR, ACLR and EVM."""
    from .report.spectrum import save_spectrum

    scenario = load_scenario(arguments.scenario)
    options = {name: getattr(arguments, name) for name in ("oversampling", "channel_width", "value")}
    out = arguments.out or Path("results", f"{scenario.name}-spectrum")
    save_spectrum(scenario, out, sys.stdout, num_frames=arguments.frames, **options)


def _over_the_radio(end: Callable[..., Any], arguments: argparse.Namespace) -> Any:
    from .radio.transmit import radio_system

    with _interruptible():
        system = radio_system(load_scenario(arguments.scenario), arguments.curve, arguments.value)
        return end(system, arguments.source, arguments.out, arguments.sample_rate, arguments.datatype)


def _transmit(arguments: argparse.Namespace) -> None:
    """Turn a file into the samples of a scenario's link, for a radio."""
    from .radio.transmit import transmit

    print(_over_the_radio(transmit, arguments))


def _receive(arguments: argparse.Namespace) -> int:
    """Find the frames in a recording, and decode the file that they carry."""
    from .radio.receive import receive

    report, is_whole = _over_the_radio(receive, arguments)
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
    """Redraw saved results, or overlay several."""
    results, first = [load_results(path) for path in arguments.results], arguments.results[0]
    out = arguments.out or (Path("overlay.png") if len(results) > 1 else first if first.is_dir() else first.parent)
    is_folder = out.is_dir() or not out.suffix
    if not is_folder and out.suffix.lower() not in (*SUFFIXES, ".eps", ".tex"):
        raise ScenarioError(f"Cannot draw a {out.suffix} file. Use .png, .pdf, .svg, .eps or .tex.")
    paths = [out / f"{arguments.metric}{suffix}" for suffix in SUFFIXES] if is_folder else [out]
    options = {name: getattr(arguments, name) for name in ("metric", "select", "title", "xlim", "ylim", "panels")}
    figure = plot_results(*results, **options, size=arguments.size, published=_labelled(arguments.published or []))
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    if paths == [arguments.out]:
        save_figure(figure, out)
    else:
        write_own(paths[0].parent, {path.name: rendered(figure, path.name) for path in paths})
    print("Saved " + ", ".join(map(str, paths)))


def _verify(arguments: argparse.Namespace) -> int:
    """Check a scenario's detector, sampling and LLRs against references."""
    choices = arguments.curve, arguments.value, arguments.snr_db, arguments.frames, arguments.units
    plans, words = verify.plans(load_scenario(arguments.scenario), *choices), []
    scenarios = [plan.scenario() for plan in plans if plan.runs]
    with _interruptible(), run.open_pool(scenarios, arguments.workers if scenarios else 0, None) as pool:
        for plan in plans:
            progress = Progress(None if arguments.quiet else sys.stderr)
            for name, (word, evidence) in verify.verdicts(pool, plan, progress):
                print(f"{plan.label}: {name}: {word}; {evidence}.", flush=True)
                words.append(word)
    print(verify.summary(words))
    return int(verify.DISAGREE in words)


def _table(arguments: argparse.Namespace) -> None:
    """Show the SNR at a target error rate, and the gains over one curve."""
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


def _show(results: Results, *lines: str) -> None:
    """Print what a run has also saved. It goes on if nobody is reading."""
    try:
        show_results(sys.stdout, results)
        sys.stdout.writelines(f"{line}\n" for line in lines)
        sys.stdout.flush()
    except OSError:
        _discard(sys.stdout)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 2 for what the user can fix, or 130 after Ctrl-C, SIGTERM or SIGHUP.

    It returns 1 if `verify` disagrees, or if `receive` gets only a part of a file.
    """
    arguments = _parser().parse_args(argv)
    tell = Progress(sys.stderr).note
    is_debugging = getattr(arguments, "workers", None) == 0
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "0" if is_debugging else "3")  # a plugin may import TensorFlow
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # labels may hold what the terminal cannot show
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(warning_line(message))
            code = arguments.command(arguments) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        _discard(sys.stdout)
        return 141
    except (ScenarioError, OSError) as error:
        tell(f"sionna-otfs: {error}")
        return 2
    except KeyboardInterrupt:
        again = "again without --fresh" if getattr(arguments, "fresh", False) else "again"
        tell(f"Interrupted. Run the same command {again} to continue." if arguments.command is _run else "Interrupted.")
        return 130
    finally:
        try:
            sys.stderr.flush()
        except OSError:
            _discard(sys.stderr)
    return code
