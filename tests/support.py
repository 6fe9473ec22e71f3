"""Small systems and frames for the tests."""

import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import tensorflow as tf
from scipy.special import expit

import sionna_otfs as so
from tests import reference

DATA = Path(__file__).parent / "data"
RUNS = sorted(path.parent for path in DATA.glob("runs-0.1/*/scenario.toml"))
ROOT = Path(__file__).parent.parent
VECTORS = ("deim_qpsk", "deim_16qam", "doim_bpsk", "unit_qpsk_4x4")
DOUBLE = {"precision": "double"}
PAPER = so.DelayDopplerGrid(64, 16)
SMALL = so.DelayDopplerGrid(16, 8)


def vector(name):
    """A file of reference frames, with its scheme."""
    data = SimpleNamespace(**np.load(DATA / f"{name}.npz"))
    grid = so.DelayDopplerGrid(int(data.num_delay_bins), int(data.num_doppler_bins))
    sizes = (int(size) for size in (data.subframe_delay_bins, data.subframe_doppler_bins, data.num_active))
    data.scheme = so.IndexModulation(grid, str(data.kind), *sizes, str(data.modulation))
    return data


def random_paths(grid, /, num_paths=4, speed_kmh=300, max_delay=4, **options):
    return so.RandomPaths(num_paths, 4e9, speed_kmh / 3.6, max_delay / grid.bandwidth, **options)


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def frames(scheme, count, no, model=None, num_taps=9, precursor=2, precision="single"):
    """Frames through the channel, as NumPy arrays."""
    from sionna.phy.mapping import BinarySource

    grid, options = scheme.grid, {"precision": precision}
    paths = (model or random_paths(grid, max_delay=num_taps - 1 - 2 * precursor, **options))(count)
    h = so.PathsToTaps(grid, num_taps, precursor=precursor, **options)(paths)
    bits = BinarySource()([count, scheme.num_bits])
    x = so.IMMapper(scheme, **options)(bits)
    r = so.ApplyTaps(**options)(so.OTFSModulator(grid, **options)(x), h, no=no)
    y = so.OTFSDemodulator(grid, **options)(r)
    paths = so.Paths(*(field.numpy() for field in paths))
    return SimpleNamespace(bits=bits.numpy(), x=x.numpy(), h=h.numpy(), y=y.numpy(), no=no, paths=paths)


def array_frames(scheme, count, snr_db, num_tx, num_rx, speed_kmh=300, precision="single", **antennas):
    """As `frames`, between arrays, with each frame's dense matrix as `H`."""
    grid, antennas = scheme.grid, so.Antennas(num_tx, num_rx, **antennas)
    channel = random_paths(grid, 4, speed_kmh, grid.prefix_length / 2, antennas=antennas, precision=precision)
    options = {"precursor": grid.prefix_length // 4, "precision": precision}
    drawn = so.Link(scheme, channel, lambda y, h, no: None, "symbol", **options).frames(count, snr_db)
    sent = SimpleNamespace(**{name: field.numpy() for name, field in drawn._asdict().items()})
    sent.H = (reference.dense_array_channel(grid, h) for h in sent.h)
    return sent


def error_rates(bits, decided):
    """For each frame. `decided` holds bits or LLRs."""
    wrong = np.asarray(bits) != (np.asarray(decided) > 0)
    return wrong.reshape(len(wrong), -1).mean(axis=1)


def compiled_rates(link, batch_size):
    """A compiled function from an SNR to each frame's error rate."""
    run = tf.function(lambda snr_db: link(batch_size, snr_db), jit_compile=True)
    return lambda snr_db: error_rates(*run(tf.constant(snr_db, tf.float64)))


def standard_error(values):
    return np.std(values, ddof=1) / np.sqrt(len(values))


def assert_mean(values, expected, slack=0.0):
    """The mean of independent values is within four standard errors, which chance exceeds once in 16,000."""
    assert standard_error(values) < 0.15 * abs(expected), "too few samples to tell"
    assert abs(np.mean(values) - expected) <= 4 * standard_error(values) + slack * abs(expected)


def assert_llrs_predict_errors(bits, llrs, slack):
    """In each band of sizes, to within four standard errors over the frames, plus `slack` for the fit."""
    bits, llrs = (np.reshape(x, (len(bits), -1)) for x in (bits, llrs))
    wrong, predicted = (llrs > 0) != bits, expit(-np.abs(llrs))
    for low, high in [(0, 1), (1, 2), (2, 4), (4, 6), (6, 9)]:
        chosen = (np.abs(llrs) >= low) & (np.abs(llrs) < high)
        excess, expected = ((x * chosen).sum(axis=1) for x in (wrong - predicted, predicted))
        assert abs(excess.mean()) < 4 * standard_error(excess) + slack * expected.mean(), (low, high)


_SCRAPS = [*"\"',;=[]{}#.-:\n\t \\0e", "nan", "inf", "1e999", "1e-320", "9" * 25, "\0", "\xff" * 4, "true", '""', "[]"]


def damaged(content, chance):
    """The bytes after up to three random cuts, repeats, flipped bits and stray characters."""
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(content) + 1)
        end, scrap = start + chance.randint(1, 12), chance.choice(_SCRAPS).encode("latin-1")
        flipped = bytes(byte ^ 1 << chance.randrange(8) for byte in content[start : start + 1])
        middle, end = chance.choices(
            [
                (b"", len(content)),
                (b"", end),
                (content[start:end], start),
                (scrap, start),
                (scrap, start + len(scrap)),
                (flipped, start + 1),
            ],
            weights=[1, 2, 2, 3, 6, 6],
        )[0]
        content = content[:start] + middle + content[end:]
    return content


def longer(run, **sweep):
    """The run's scenario with twice the frames."""
    content = tomllib.loads((run / "scenario.toml").read_text())
    content["sweep"] |= {"max_frames": 80} | sweep
    if run.name == "file":
        content["channel"]["file"] = str(run / "paths.csv")
    return content
