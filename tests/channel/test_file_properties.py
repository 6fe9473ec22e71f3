"""Random channels come back from every form of file, and damaged files get a result or one line."""

import csv
import io
import random

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import sionna_otfs as so
from tests.channel.writers import cell_array, read, save_mat73, save_xlsx, struct_array
from tests.support import damaged

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

GRID = so.DelayDopplerGrid(32, 8, 30e3)
SPEED, CARRIER = 100.0, 2.99792458e9  # a largest Doppler shift of 1000 Hz
GAINS = [
    lambda g: {"gain": g},
    lambda g: {"chan_coef": g},
    lambda g: {"gain_real": g.real, "gain_imag": g.imag},
    lambda g: {"amplitude": abs(g), "phase_rad": np.angle(g)},
    lambda g: {"gain_db": 20 * np.log10(abs(g)), "phase_deg": np.angle(g, deg=True)},
    lambda g: {"power_dbm": 30 + 20 * np.log10(abs(g)), "phase_deg": np.angle(g, deg=True)},
    lambda g: {"path_loss_db": -20 * np.log10(abs(g)), "phase_rad": np.angle(g)},
    lambda g: {"power_linear": abs(g) ** 2, "phase_rad": np.angle(g)},
]
DELAYS = {"delay_s": 1, "delay_ms": 1e3, "delay_us": 1e6, "tau_ns": 1e9, "delay_taps": 960e3, "delay_samples": 960e3}
DOPPLERS = [
    lambda nu: {"doppler_hz": nu},
    lambda nu: {"doppler_shift_khz": nu / 1e3},
    lambda nu: {"Doppler_taps": nu / 3750},
    lambda nu: {"aoa_deg": np.degrees(np.arccos(nu / 1000))},
]


def random_channels(chance):
    """Gains, delays and Doppler shifts for each channel."""
    rng = np.random.default_rng(chance.getrandbits(32))
    counts = [chance.randint(2, 5), *(chance.randint(1, 5) for _ in range(chance.randint(0, 3)))]
    return [
        (rng.normal(size=n) + 1j * rng.normal(size=n), rng.uniform(1e-8, 5e-6, n), rng.uniform(-1000, 1000, n))
        for n in counts
    ]


def as_columns(channels, chance):
    gain, (delay, scale), doppler = (chance.choice(forms) for forms in (GAINS, list(DELAYS.items()), DOPPLERS))
    case = chance.choice([str, str.upper, str.title])
    named = [gain(g) | {delay: scale * tau} | doppler(nu) for g, tau, nu in channels]
    order = chance.sample(list(named[0]), len(named[0]))
    return [{case(name): columns[name] for name in order} for columns in named]


def as_rows(named, chance, number):
    """A table, with labels if it needs them, and with notes, a title and empty rows."""
    label = chance.choice([str, "route {}".format, "Süd-{}".format])
    columns = [[chance.choice([name, name.replace("_", " "), f" {name} "]) for name in named[0]]]
    columns += [[number(value) for value in path] for channel in named for path in zip(*channel.values())]
    owners = [label(owner) for owner, channel in enumerate(named) for _ in next(iter(channel.values()))]
    extras = [[chance.choice(["channel", "Channel ID", "Snapshot"]), *owners]] * (
        len(named) > 1 or chance.random() < 0.5
    )
    extras += [
        ["channel_type", *(chance.choice(["LOS", 'a "wall"', "x, y; z", "café"]) for _ in owners)]
    ] * chance.randint(0, 1)
    for extra in extras:
        place = chance.randint(0, len(columns[0]))
        columns = [[*row[:place], cell, *row[place:]] for row, cell in zip(columns, extra)]
    for _ in range(chance.randint(0, 2)):
        columns.insert(chance.randint(0, len(columns)), chance.choice([[], ["# checked"]]))
    return [["Gain and delay of route 5"]] * chance.randint(0, 1) + columns


def write_csv(path, named, chance):
    delimiter, mark = chance.choice([",.", ";,", ";.", "\t.", "\t,", "|.", " ."])
    style, unit = chance.choice([".17g", ".16e", "+.16E"]), chance.choice("ij")
    rows = as_rows(named, chance, lambda value: format(value, style).replace(".", mark).replace("j", unit))
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, quoting=chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), lineterminator="\n"
    )
    for row in rows:
        text.write("# checked\n") if row == ["# checked"] else writer.writerow(row)
    content = text.getvalue().replace("\n", chance.choice(["\n", "\r\n", "\r"]))
    path.write_bytes(content.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


def write_xlsx(path, named, chance):
    rows = as_rows(named, chance, lambda value: str(value) if isinstance(value, complex) else float(value))
    save_xlsx(path, **{"About": [["Route 5"]]} if chance.random() < 0.5 else {}, Paths=rows)


def as_arrays(named, chance):
    """Matrices padded with NaN, or vectors with labels."""
    counts = [len(next(iter(channel.values()))) for channel in named]
    if chance.random() < 0.5:
        arrays = {name: np.concatenate([channel[name] for channel in named]) for name in named[0]}
        return arrays | {"channel": np.repeat(np.arange(len(named)), counts)}
    width = max(counts) + chance.randint(0, 1)
    return {
        name: np.array([np.append(channel[name], [np.nan] * (width - n)) for channel, n in zip(named, counts)])
        for name in named[0]
    }


def extras(chance):
    return dict(chance.sample([("delay_spread", 3e-7), ("M", 64), ("samples", np.ones((3, 4)))], chance.randint(0, 3)))


def write_npz(path, named, chance):
    with path.open("wb") as file:
        chance.choice([np.savez, np.savez_compressed])(file, **as_arrays(named, chance), **extras(chance))


def write_h5(path, named, chance):
    with h5py.File(path, "w") as file:
        chance.choice([file, file.create_group("drive")]).update(as_arrays(named, chance) | extras(chance))


def as_variables(named, chance):
    cells = {name: cell_array([channel[name] for channel in named]) for name in named[0]}
    variables = chance.choice([as_arrays(named, chance), cells, {"h": struct_array(named)}, {"h": cell_array(named)}])
    for name in chance.sample(["chan", "run"], chance.randint(0, 2)):
        variables = {name: extras(chance) | variables | {"title": "Route 5"}}
    return extras(chance) | variables


WRITERS = {
    "csv": write_csv,
    "xlsx": write_xlsx,
    "npz": write_npz,
    "h5": write_h5,
    "4.mat": lambda path, named, chance: savemat(path, as_arrays(named, chance) | extras(chance), format="4"),
    "6.mat": lambda path, named, chance: savemat(path, as_variables(named, chance)),
    "7.mat": lambda path, named, chance: savemat(path, as_variables(named, chance), do_compression=True),
    "73.mat": lambda path, named, chance: save_mat73(path, as_variables(named, chance)),
}


def write(folder, form, chance):
    """The file, its channels, and the options that it needs."""
    channels, path = random_channels(chance), folder / f"paths.{form}"
    WRITERS[form](path, named := as_columns(channels, chance), chance)
    motion = {"speed": SPEED, "carrier_frequency": CARRIER} if "aoa_deg" in map(str.lower, named[0]) else {}
    return path, channels, {"grid": GRID} | motion


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=30)
@given(seed=st.integers(0, 2**32))
def test_random_channels_come_back(form, tmp_path, seed):
    path, channels, options = write(tmp_path, form, random.Random(seed))
    found = read(path, **options)
    width = max(len(gain) for gain, _, _ in channels)
    for field, values in zip((found.gain, found.delay, found.doppler), zip(*channels)):
        expected = np.array([np.pad(row, (0, width - len(row))) for row in values])
        assert field.shape == expected.shape
        np.testing.assert_allclose(field, expected, rtol=1e-8)


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_a_damaged_file_gets_a_result_or_one_line(form, tmp_path, seed):
    chance = random.Random(seed)
    path, _, options = write(tmp_path, form, chance)
    whole = path.read_bytes()
    is_for_scipy = form in ("6.mat", "7.mat")  # each of these takes a process. Version 4 is read in plain Python
    for _ in range(1 if is_for_scipy else 8):
        path.write_bytes(damaged(whole, chance))
        try:
            found = read(path, is_for_scipy, **options)
        except ValueError as error:
            # Every refusal of ours ends as a sentence, which NumPy's own errors do not.
            assert str(path) in str(error) and len(str(error).splitlines()) == 1
            assert str(error).endswith(".")
        else:
            assert np.isfinite([found.gain, found.delay, found.doppler]).all() and found.delay.min() >= 0
            assert "mean power" in repr(found)
