"""Each feature on a small input and on one of ten times the size: `python -m benchmarks.width [--every] [WORDS ...]`.

The rows are ranked by their CPU time for each grid unit, over that of the paper's link. Each has a process of its own,
set up as a sweep's worker is. Compiling does not count. Every link runs in a sweep, and the first two through the other
interfaces too. With `--every`, all do. WORDS select the rows whose name holds them.
"""

import functools
import json
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import sionna_otfs as so
from sionna_otfs.cli import main as command
from sionna_otfs.sweep.pools import set_up_worker

Tables = dict[str, dict[str, Any]]
Work = Callable[[int], Any]  # it takes a number of frames

FRAMES, TINY = [(48, 12), (240, 24)], [(4, 4), (8, 4)]  # ML takes no frame of ten times the size
_ENOUGH = 1.5  # seconds beyond those of the shortest run
_EMBEDDED, _OFDM = {"pilot": {"kind": "embedded"}}, {"waveform": {"kind": "cp-ofdm"}}
_PATHS, _WEIGHTED = {"channel": {"kind": "random"}}, {"sweep": {"importance_sampling": True, "snr_db": 24}}


def _plain(modulation: str, snr_db: float) -> Tables:
    return {"scheme": {"kind": "none", "modulation": modulation}, "sweep": {"snr_db": snr_db}}


def _antennas(num_tx: int, num_rx: int) -> Tables:
    return {"antennas": {"num_tx": num_tx, "num_rx": num_rx}}


# By default DeIM with EP on TDL-C, at 1/N0 = 12 dB
LINKS: dict[str, Tables] = {
    "DeIM": {},
    "OFDM-IM": _OFDM,
    "The paper's link": _PATHS,
    "OFDM, 64-QAM": _OFDM | _plain("64qam", 28),
    "DFT-spread OFDM, 16-QAM": {"waveform": {"kind": "dft-s-ofdm"}} | _plain("16qam", 20),
    "OFDM, one tap": {"waveform": {"kind": "ofdm"}},
    "AFDM": {"waveform": {"kind": "afdm"}},
    "Zak-OTFS": {"waveform": {"kind": "zak"}},
    "256-QAM": _plain("256qam", 36),
    "LDPC, 16-QAM": _plain("16qam", 14) | {"code": {"kind": "ldpc"}},
    "MLJSAPD": {"detector": {"kind": "mljsapd"}},
    "4 x 4": _antennas(4, 4) | _plain("qpsk", 5),
    "Spatial modulation, 4 x 4": _antennas(4, 4) | {"scheme": {"kind": "spatial"}, "sweep": {"snr_db": 5}},
    "Importance sampling": _WEIGHTED,
    "ML, importance sampling": _PATHS | _WEIGHTED | {"detector": {"kind": "ml"}},
    "Union bound": _PATHS | {"detector": {"kind": "union_bound"}},
    "Threshold estimator": _EMBEDDED | {"csi": {"kind": "threshold"}},
    "Smoothed estimator": _EMBEDDED | {"csi": {"kind": "smoothed"}},
    "Path estimator": _EMBEDDED | {"csi": {"kind": "paths"}},
    "Model-free estimator": _EMBEDDED | {"csi": {"kind": "model-free"}, "waveform": {"kind": "zak"}},
    "Superimposed pilot": {"pilot": {"kind": "superimposed"}, "csi": {"kind": "smoothed"}},
    "Synchronisation": _EMBEDDED | {"csi": {"kind": "smoothed"}, "sync": {"enabled": True}},
    "Sensing": {
        "channel": {"kind": "targets", "ranges_m": [300], "speeds_mps": [20], "max_range_m": 900, "max_speed_mps": 60},
        "sweep": {"metrics": ["sensing"]},
    },
}


def _tables(link: str, shape: tuple[int, int], **sweep: Any) -> Tables:
    own = {"channel": {"kind": "tdl-c", "delay_spread_ns": 300}} | LINKS[link]
    sweep = {"snr": "symbol", "snr_db": 12} | own.get("sweep", {}) | sweep
    return own | {"grid": dict(zip(("num_delay_bins", "num_doppler_bins"), shape)), "sweep": sweep}


def _written(tables: Tables, folder: Path) -> str:
    lines = (f"{name}.{key} = {json.dumps(value)}\n" for name, keys in tables.items() for key, value in keys.items())
    (path := folder / "scenario.toml").write_text("".join(lines))
    return str(path)


def _system(tables: Tables) -> so.System:
    return so.load_scenario(tables).curves[0].systems[None]


def in_a_sweep(tables: Callable[..., Tables], folder: Path) -> Work:
    return lambda count: so.run_scenario(tables(min_frames=count, max_frames=count), workers=0, progress=False)


def by_the_command(tables: Callable[..., Tables], folder: Path) -> Work:
    words = ["--out", str(folder / "out"), "--fresh", "--workers", "0"]
    return lambda count: command(["run", _written(tables(min_frames=count, max_frames=count), folder), *words])


def _batches(tables: Callable[..., Tables], step: Callable[[int, float], Any]) -> Work:
    size, snr_db = _system(tables()).batch_size, float(tables()["sweep"]["snr_db"])
    return lambda count: [step(size, snr_db) for _ in range(count // size)]


def in_sim_ber(tables: Callable[..., Tables], folder: Path) -> Work:
    import tensorflow as tf
    from sionna.phy.utils import sim_ber

    system = _system(tables())
    link, points = tf.function(system.build(), jit_compile=True), [float(tables()["sweep"]["snr_db"])]
    return lambda count: sim_ber(link, points, system.batch_size, count // system.batch_size, verbose=False)


def eagerly(tables: Callable[..., Tables], folder: Path) -> Work:
    return _batches(tables, _system(tables()).build())


def in_training(tables: Callable[..., Tables], folder: Path) -> Work:
    """The gradient of the detector's loss with respect to the received frames."""
    import tensorflow as tf

    link = _system(tables()).build()
    detector = type(link.detector).from_config(link.detector.get_config() | {"hard_out": False})

    @tf.function(jit_compile=True)
    def step(batch_size: int, snr_db: float) -> tf.Tensor:
        frames = link.frames(batch_size, snr_db)
        with tf.GradientTape() as tape:
            tape.watch(frames.y)
            loss = tf.nn.sigmoid_cross_entropy_with_logits(frames.sent_bits, detector(frames.y, frames.h, frames.no))
        return tape.gradient(loss, frames.y)

    return _batches(tables, step)


def in_verify(tables: Callable[..., Tables], folder: Path) -> Work:
    return lambda count: command(["verify", _written(tables(), folder), "--frames", str(count), "--workers", "0"])


def over_the_radio(tables: Callable[..., Tables], folder: Path) -> Work:
    """`transmit` and `receive`."""
    coded = tables() | {"code": {"kind": "ldpc"}}
    scenario, size = _written(coded, folder), _system(coded).sizes()["num_info_bits"] // 8

    def work(count: int) -> None:
        file, sent, copy = (str(Path(tempfile.mkdtemp(dir=folder), name)) for name in ("file", "sent.npy", "copy"))
        Path(file).write_bytes(np.random.default_rng(0).bytes(count * size))
        assert not command(["transmit", scenario, file, "--out", sent])
        assert not command(["receive", scenario, sent, "--out", copy])

    return work


def in_load_paths(tables: Callable[..., Tables], folder: Path) -> Work:
    """A table with a row for every 24 units of each frame."""

    def work(count: int) -> None:
        paths = _system(tables()).grid.num_units // 24
        rows = "".join(f"{{0}},{10 * path},-{path % 30}.5,{7 * path % 360},{path - 20}\n" for path in range(paths))
        text = "".join(rows.format(channel) for channel in range(count))
        (folder / "paths.csv").write_text(f"channel,delay_ns,gain_db,phase_deg,doppler_hz\n{text}")
        so.load_paths(folder / "paths.csv")

    return work


INTERFACES = {one.__name__: one for one in (in_a_sweep, by_the_command, in_sim_ber, eagerly, in_training)}
OTHERS = {in_verify: "DeIM", over_the_radio: "Synchronisation", in_load_paths: "DeIM"}


def _seconds(work: Work, count: int) -> float:
    start = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
    work(count)
    return sum(resource.getrusage(resource.RUSAGE_SELF)[:2]) - start


def _measured(link: str, interface: str, shape: tuple[int, int]) -> tuple[float, float]:
    """The seconds for each unit, and the peak memory so far in GB."""
    tables = functools.partial(_tables, link, shape)
    with tempfile.TemporaryDirectory() as folder:
        work, size = globals()[interface](tables, Path(folder)), _system(tables()).batch_size
        work(size)
        shortest, count = _seconds(work, size), 3 * size
        while (seconds := _seconds(work, count) - shortest) < _ENOUGH:
            count *= int(np.clip(2 * _ENOUGH / max(seconds, 1e-3), 2, 12))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return seconds / (count - size) / np.prod(shape), peak


def measure(link: str, interface: str) -> None:
    """In the row's own process."""
    set_up_worker()
    warnings.simplefilter("ignore")
    shapes = [(64, 16)] if link == "The paper's link" else TINY if link.startswith("ML,") else FRAMES
    shapes = [(8, 4), (20, 16)] if link == "Union bound" else shapes
    print("\n", json.dumps([_measured(link, interface, shape) for shape in shapes]))


def _row(link: str, interface: str) -> list[list[float]]:
    code = f"from benchmarks.width import measure; measure({link!r}, {interface!r})"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    printed = run.stderr.splitlines()[-1] if run.returncode else run.stdout.splitlines()[-1]
    print(link, interface, printed, file=sys.stderr)
    return [] if run.returncode else json.loads(printed)


def main(*words: str) -> None:
    from .common import table

    through_all = list(LINKS)[: None if "--every" in words else 2]
    rows = [(link, name) for link in LINKS for name in INTERFACES if name == "in_a_sweep" or link in through_all]
    rows += [(link, interface.__name__) for interface, link in OTHERS.items()]
    wanted = [word for word in words if word != "--every"] or [""]
    rows = [row for row in rows if row[0] == "The paper's link" or any(word in " ".join(row) for word in wanted)]
    with ThreadPoolExecutor(2) as pool:
        found = {row: np.array(result) for row, result in zip(rows, pool.map(_row, *zip(*rows))) if result}
    paper = found.pop(("The paper's link", "in_a_sweep"))[0, 0]
    print(f"The paper's link takes {1e9 * paper:.0f} ns for each unit.\n")
    table(
        ["Link", "Interface", "Small", "Large", "Peak memory of each (GB)"],
        (
            [
                link,
                name.replace("_", " "),
                *(f"{x / paper:.2g}" for x in own[:, 0]),
                "{:.1f}, {:.1f}".format(*own[:, 1]),
            ]
            for (link, name), own in sorted(found.items(), key=lambda item: -item[1][:, 0].max())
        ),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
