import hashlib
import re
import zipfile
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import sionna_otfs as so
from tests.channel.writers import cell_array, read, save_mat73, save_xlsx, struct_array

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "gain,delay_ns,doppler_hz\n1+2j,0,100.5\n-0.5j,1250.5,-30\n"
ARRAYS = {"gain": [1 + 2j, -0.5j], "delay_us": [0, 1.2505], "Doppler_Hz": [100.5, -30]}


def assert_clean(model):
    np.testing.assert_allclose(model.gain, [[1 + 2j, -0.5j]], atol=1e-5)
    np.testing.assert_allclose(model.delay, [[0, 1250.5e-9]])
    np.testing.assert_allclose(model.doppler, [[100.5, -30]])


def load(tmp_path, content, **options):
    (tmp_path / "paths.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return so.load_paths(tmp_path / "paths.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        "Drive test, gain of antenna 2\n\n" + CLEAN.replace("\n", "\n,,\n"),
        CLEAN.upper().replace("1+2J", "1 + 2i"),
        "Gain (Re);Gain (Im);Delay [µs];Doppler shift (kHz);Note\n1;2;0;0,1005;é\n0;-0,5;1,2505;-0,03;\n".encode(
            "cp1252"
        ),
        "gain_db,phase_deg,delay_ns,doppler_hz\n6.9897,63.43495,0,100.5\n-6.0206,-90,1250.5,-30\n",
        "power_dbm,Phase (°),ToA (ns),Doppler (Hz)\n36.9897,63.43495,0,100.5\n23.9794,-90,1250.5,-30\n",
        "Path loss (dB),phase_rad,pathDelayNs,doppler_hz\n-6.9897,1.107149,0,100.5\n6.0206,-1.570796,1250.5,-30\n",
        "gain,delay,doppler\n,ns,Hz\n" + CLEAN.partition("\n")[2],
        CLEAN.replace("\n", "\n-,ns,Hz\n", 1),
        "# " + CLEAN.replace(",", " "),
        "# columns: gain, delay_ns, doppler_hz\n" + CLEAN + '% 1,2,"3\n',
        "| gain | delay_ns | doppler_hz |\n|---|---|---|\n| 1+2j | 0 | 100.5 |\n| -0.5j | 1250.5 | -30 |\n",
        'note,gain,delay_ns,doppler_hz\n"north\nwall",1+2j,0,100.5\n5" pipe,-0.5j,1250.5,-30\n',
        "gain,delay_ns,doppler_hz,channel_type,delay_samples,angle\n1+2j,0,100.5,LOS,0,5\n-0.5j,1250.5,-30,NLOS,1,7\n",
        CLEAN + "nan,nan,nan\n",
        f"\u0418\u0437\u043c\u0435\u0440\n{CLEAN}".encode("cp1251"),
        CLEAN.replace("-", "\u2212").replace("delay_ns", '"delay\n(ns)"'),
        "gain real, gain imag, delay_ns, doppler_hz, note\n1, 2, 0, 100.5, at 12 m\n0, -0.5, 1250.5, -30, at 7 m\n",
    ],
)
def test_files_as_people_write_them(content, tmp_path):
    assert_clean(load(tmp_path, content))


HEAD = "gain,delay_ns,doppler_hz"
TWO_BY_TWO = "{},0.8,0,100\n{},0.6,1000,-100\n{},0.9,0,50\n{},0.4,2000,-50\n"
MATRICES = {
    "gain": [[0.8, 0.6], [0.9, 0.4]],
    "delay_ns": [[0, 1000], [0, 2000]],
    "doppler_hz": [[100, -100], [50, -50]],
}
SAVERS = {
    "6": savemat,
    "7": lambda path, variables: savemat(path, variables, do_compression=True),
    "7.3": save_mat73,
}


def assert_two_by_two(model):
    np.testing.assert_allclose([model.gain, model.delay * 1e9, model.doppler], list(MATRICES.values()))


@pytest.fixture(params=SAVERS)
def mat(request, tmp_path):
    """Saves variables in one of MATLAB's versions."""

    def save(variables):
        SAVERS[request.param](tmp_path / "paths.mat", variables)
        return tmp_path / "paths.mat"

    return save


@pytest.fixture
def npz(tmp_path):
    def save(arrays):
        np.savez(tmp_path / "paths.npz", **arrays)
        return tmp_path / "paths.npz"

    return save


@pytest.mark.parametrize("heading", ["channel", "Channel ID", "channel_no", "Ch.", "channelIndex"])
def test_a_column_of_labels_tells_channels_apart(heading, tmp_path):
    for labels in ("1122", ["#1", "#1", "#2", "#2"], ["\u00e9", "e\u0301", "b", " b"]):
        assert_two_by_two(load(tmp_path, f"{heading},{HEAD}\n" + TWO_BY_TWO.format(*labels)))


@pytest.mark.parametrize(
    ("heading", "labels", "message"),
    [
        ("channel", ["1", "", "2", ""], "empty on line 3.*merged cells"),
        ("Snapshot", "1122", "Each Snapshot is read as a channel"),
        ("user,frame", ["1,1", "1,1", "1,2", "1,2"], "Each user with frame"),
    ],
)
def test_a_guessed_grouping_is_said(heading, labels, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        model = load(tmp_path, f"{heading},{HEAD}\n" + TWO_BY_TWO.format(*labels))
    assert_two_by_two(model)
    assert re.search(message, repr(model))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"Messung,{HEAD}\n" + TWO_BY_TWO.format(*"aabb"), "start anew in step with 'Messung'"),
        (f"path,{HEAD}\n" + TWO_BY_TWO.format(*"1212"), "start anew in step with 'path'"),
        (f"channel,{HEAD}\n" + TWO_BY_TWO.format(*[""] * 4), "start anew on line 4"),
        (f"{HEAD}\n0.5,10,1\n0.25,20,2\n0.75,30,3\n", "Line 4 is the sum"),
        (CLEAN + "Exported by the sounder\n", "text from line 4 on is left out"),
        ("0.3,5,5\n" + CLEAN, "Line 1 looks like a path"),
        (f"{HEAD}\n1,0,0\n1,2e-6,0\n", "If those are seconds"),
        (f"{HEAD}\n0,0,0\n-3,10,0\n-6,25,0\n", "If it is in decibels"),
        (f"phase_rad,{HEAD}\n170,1,0,0\n", "If those are degrees"),
        (f"phase_deg,{HEAD}\n1.57,1,0,0\n-3.1,1,5,0\n0.2,1,9,0\n", "If those are radians"),
    ],
)
def test_what_may_be_misread_earns_a_warning(content, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        load(tmp_path, content)


def test_a_row_that_is_commented_out_is_no_channel(tmp_path):
    with pytest.warns(UserWarning, match="Line 3 is left out as a comment"):
        model = load(tmp_path, f"channel,{HEAD}\n1,0.8,0,100\n#1,0.6,1000,-100\n1,0.9,500,50\n")
    assert model.gain.tolist() == [[0.8, 0.9]]


def test_the_model_shows_what_was_read(tmp_path):
    content = (
        "Route 5\nchannel,gain,Delay (us),doppler_hz,kind\n1,0.8,0,100,a\n# 1,0.6,1,-100,b\n1,0.6,0.5,50,c\n2,2,0,-7,d"
    )
    model = load(tmp_path, content)
    assert model.source.facts() == {
        "paths": "2 channels of 1 to 2 paths",
        "delays": "0 to 500 ns",
        "Doppler shifts": "-7 to 100 Hz",
        "mean power": "2.5 (4 dB)",
        "columns used": "gain, Delay (us) as delay_us, doppler_hz, channel",
        "ignored": "kind",
        "notes": "Left out above the headings: line 1. Left out as comments: line 4.",
    }
    assert "  ignored: kind\n" in str(model)
    assert "1 channel of 1 path\n" in repr(so.FixedPaths(1, 0, 0))
    np.testing.assert_array_equal(so.FixedPaths.from_config(model.get_config()).gain, model.gain)


def test_the_digest_is_that_of_stored_results_unless_the_grouping_is_new(tmp_path, npz):
    fields = (
        np.array(MATRICES["gain"], complex),
        np.multiply(MATRICES["delay_ns"], 1e-9),
        np.array(MATRICES["doppler_hz"], float),
    )
    stored = hashlib.sha256(b"".join(field.tobytes() for field in fields)).hexdigest()
    assert read(npz(MATRICES)).digest == stored
    assert load(tmp_path, f"channel,{HEAD}\n" + TWO_BY_TWO.format(*"1122")).source.digest == stored
    # These two have the same bytes, and results exist in which each was run as one channel of four paths.
    assert load(tmp_path, f"Channel ID,{HEAD}\n" + TWO_BY_TWO.format(*"1122")).source.digest != stored
    assert read(npz({name: np.reshape(x, (4, 1)) for name, x in MATRICES.items()})).digest != stored


def test_matlab_variables_and_structs(mat):
    extras = {"delay_spread": 3e-7, "channel": "EVA", "rx": np.ones(9), "options": {"M": 64}}
    assert_clean(model := so.load_paths(mat(ARRAYS | extras)))
    assert set(model.source.ignored) == set(extras)
    assert_clean(read(mat({"chan": ARRAYS} | extras)))
    assert_clean(read(mat({"run": {"seed": 1, "channel": {"name": "x", **ARRAYS}}})))
    assert_two_by_two(read(mat(MATRICES)))


def test_matlab_struct_arrays_and_cells(mat):
    channels = [{name: np.array(rows[number]) for name, rows in MATRICES.items()} for number in range(2)]
    assert_two_by_two(read(mat({"h": struct_array(channels)})))
    assert_two_by_two(read(mat({"h": cell_array(channels)})))
    assert_two_by_two(read(mat({name: cell_array([np.array(row) for row in rows]) for name, rows in MATRICES.items()})))
    with pytest.warns(UserWarning, match="1 of the 3 channels have no path"):
        assert_two_by_two(read(mat({"h": struct_array([*channels, dict.fromkeys(MATRICES, np.zeros((0, 0)))])})))
    paths = [dict(zip(ARRAYS, values)) for values in zip(*ARRAYS.values())]
    with pytest.warns(UserWarning, match="2 elements of h are read as the paths of one channel"):
        assert_clean(read(mat({"h": struct_array(paths)})))
    with pytest.raises(ValueError, match="one, other each hold a channel"):
        read(mat({"one": ARRAYS, "other": ARRAYS}))
    with pytest.raises(ValueError, match=r"among its variables \(h, x\)"):
        read(mat({"h": 1, "x": 2}))


def test_a_column_is_channels_in_numpy_and_paths_in_matlab(mat, npz):
    columns = {name: np.reshape(values, (2, 1)) for name, values in ARRAYS.items()}
    np.testing.assert_array_equal(read(npz(columns)).gain, columns["gain"])
    with pytest.warns(UserWarning, match="read as the paths of one channel"):
        assert_clean(read(mat(columns)))
    np.testing.assert_array_equal(read(mat(columns | {"channel": [[1], [2]]})).gain, columns["gain"])


def test_other_formats(tmp_path, npz):
    assert_clean(read(npz(ARRAYS)))
    assert_clean(read(npz(ARRAYS).rename(tmp_path / "misnamed.csv")))
    savemat(tmp_path / "4.mat", ARRAYS, format="4")
    assert_clean(read(tmp_path / "4.mat"))
    with h5py.File(tmp_path / "paths.h5", "w") as file:
        file.create_group("drive").update(MATRICES)
    assert_two_by_two(read(tmp_path / "paths.h5"))
    rows = [["Drive test"], [], [None, *HEAD.split(",")], [0, "(1+2j)", 0, 100.5], [1, "-0.5i", 1250.5, -30]]
    save_xlsx(tmp_path / "paths.xlsx", About=[["Gain and delay of route 5"]], Paths=rows)
    assert_clean(so.load_paths(tmp_path / "paths.xlsx"))
    save_xlsx(tmp_path / "paths.xlsx", Monday=rows, Friday=rows)
    with pytest.raises(ValueError, match="sheets Monday, Friday all hold such a table"):
        read(tmp_path / "paths.xlsx")
    with zipfile.ZipFile(tmp_path / "paths.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(ValueError, match="Export a spreadsheet as CSV"):
        read(tmp_path / "paths.ods")


def test_hdf5_links_to_other_files_are_not_followed(tmp_path):
    (tmp_path / "other").write_bytes(np.ones(2).tobytes())
    rest = {name: values for name, values in ARRAYS.items() if name != "gain"}
    save_mat73(
        tmp_path / "p.mat", rest, lambda file: file.create_dataset("gain", (2,), "f8", external=tmp_path / "other")
    )
    with pytest.raises(ValueError, match="gain holds a link to another file"):
        read(tmp_path / "p.mat")


def test_a_damaged_type_of_number_is_not_handed_to_hdf5(tmp_path):
    part, pair = h5py.h5t.IEEE_F64LE.copy(), h5py.h5t.create(h5py.h5t.COMPOUND, 16)
    part.set_ebias(1)
    pair.insert(b"real", 0, part)
    pair.insert(b"imag", 8, h5py.h5t.IEEE_F64LE)
    space = h5py.h5s.create_simple((2, 1))
    save_mat73(tmp_path / "p.mat", {"delay_ns": [0, 1]}, lambda file: h5py.h5d.create(file.id, b"gain", pair, space))
    with pytest.raises(ValueError, match="gain holds an unknown type of number"):
        read(tmp_path / "p.mat")


def test_shapes_of_arrays(npz):
    gain = np.arange(1, 7).reshape(2, 3)
    shared = {"delay_ns": [0, 10, 20], "doppler_hz": 0}
    found = read(npz({"gain": gain} | shared))
    np.testing.assert_allclose([found.gain, found.delay * 1e9, found.doppler], [gain, [[0, 10, 20]] * 2, 0 * gain])
    with pytest.warns(UserWarning, match=r"read as \[path, channel\]"):
        np.testing.assert_array_equal(read(npz({"gain": gain.T} | shared)).gain, gain)
    with pytest.warns(UserWarning, match="transpose them"):
        read(npz({name: np.transpose(rows) for name, rows in MATRICES.items()} | {"delay_ns": [[0, 0], [5, 7]]}))
    assert_two_by_two(read(npz({name: np.reshape(rows, (2, 1, 1, 2, 1)) for name, rows in MATRICES.items()})))
    assert_two_by_two(read(npz({name: np.ravel(rows) for name, rows in MATRICES.items()} | {"channel": list("aabb")})))
    for doppler in (5, [1, 2, 3, 4]):
        with pytest.raises(ValueError, match="The shapes differ"):
            read(npz({"gain": gain} | shared | {"doppler_hz": doppler}))


def test_padding_is_dropped(npz):
    padded = {
        "power_db": [[0, -20], [-40, np.nan], [np.nan] * 2],
        "delay_s": [[1e-7, 2e-7], [1e-7, np.nan], [np.nan] * 2],
    }
    padded |= {"phase_deg": [[0, 90], [180, np.nan], [np.nan] * 2], "doppler_hz": [[0, 5], [3, 0], [0, 0]]}
    with pytest.warns(UserWarning, match="1 of the 3 channels have no path"):
        found = read(npz(padded))
    np.testing.assert_allclose(found.gain, [[1, 0.1j], [-0.01, 0]], atol=1e-12)
    np.testing.assert_array_equal(found.delay, [[1e-7, 2e-7], [1e-7, 0]])
    assert_clean(read(npz({name: [*values, -1 * (name == "delay_us")] for name, values in ARRAYS.items()})))
    with pytest.raises(ValueError, match="Channel 1, path 0: delay_ns is nan"):
        read(npz(MATRICES | {"delay_ns": [[0, 1], [np.nan, 2]]}))


@pytest.mark.parametrize(
    "names",
    [("chan_coef", "delay_taps", "Doppler_taps"), ("pathGains", "pathDelays", "pathDopplers"), ("g_i", "l_i", "k_i")],
)
def test_bins_shift_a_symbol_by_as_many_bins(names, tmp_path):
    savemat(tmp_path / "paths.mat", {"chanParams": dict(zip(names, ([0.8, 0.6j], [0, 3], [1, -2])))})
    with pytest.raises(ValueError, match=f"{names[1]}, {names[2]} in bins.* Pass grid="):
        so.load_paths(tmp_path / "paths.mat")
    for frame_format in ("frame_cp", "symbol_cp"):
        grid, x = so.DelayDopplerGrid(8, 8, 30e3, 3, frame_format), np.zeros((1, 8, 8), complex)
        x[0, 4, 1] = 1
        h = so.PathsToTaps(grid, 4, precursor=0)(so.load_paths(tmp_path / "paths.mat", grid=grid)(1))
        y = np.abs(so.OTFSDemodulator(grid)(so.ApplyTaps()(so.OTFSModulator(grid)(x), h)))[0]
        np.testing.assert_allclose([y[5, 1], y[2, 4], y.sum()], [0.8, 0.6, 1.4], atol=1e-4)


def test_matlabs_path_delays_are_seconds_in_a_fading_channel(mat):
    found = read(mat({"PathDelays": [0, 2e-6], "AveragePathGains": [0, -10]}), speed=0)
    np.testing.assert_allclose([found.gain[0] ** 2, found.delay[0]], [[10 / 11, 1 / 11], [0, 2e-6]])
    with pytest.raises(ValueError, match=r"pathDelays counts bins.*name it delay_s"):
        read(mat({"pathDelays": [0, 2e-6], "pathGains": [1, 1], "pathDopplers": [0, 0]}))


def test_a_power_delay_profile_fades(tmp_path):
    profile = "delay_ns,power_db\n0,0\n310,-3.6\n1090,-7\n"
    with pytest.warns(UserWarning, match=r"power-delay profile.*300 km/h and 4 GHz"):
        assert load(tmp_path, profile).max_doppler == so.RandomPaths(max_delay=0).max_doppler
    gain, delay, doppler = load(tmp_path, profile, speed=30, carrier_frequency=2e9)(10_000)
    powers = 10 ** np.array([0, -0.36, -0.7])
    # A Rayleigh path's power has a standard deviation equal to its mean: 1% over these frames.
    np.testing.assert_allclose(np.mean(np.abs(gain) ** 2, axis=0), powers / powers.sum(), rtol=0.04)
    np.testing.assert_allclose(np.std(np.abs(gain) ** 2, axis=0), powers / powers.sum(), rtol=0.06)
    np.testing.assert_allclose(delay[0], [0, 310e-9, 1090e-9])
    np.testing.assert_allclose(np.abs(doppler).max(), 200.14, rtol=1e-3)


def test_doppler_shifts_are_the_rates_at_which_the_paths_shorten(npz, rng):
    sources, velocity, wavelength = 100 * rng.normal(size=(5, 3)), np.array([20, -10, 3]), 299_792_458 / 28e9
    before, after = (np.linalg.norm(sources - velocity * time, axis=1) for time in (-1e-4, 1e-4))
    azimuth, zenith = (
        np.arctan2(sources[:, 1], sources[:, 0]),
        np.arccos(sources[:, 2] / np.linalg.norm(sources, axis=1)),
    )
    ones, az, ze = np.ones(5), np.degrees(azimuth), np.degrees(zenith)
    plain = {"gain": 0.1j * ones, "delay_us": 2 * ones}
    for arrays in (
        plain | {"aoa_deg": az, "zoa_deg": ze},
        plain | {"azimuth_rad": azimuth, "elevation_deg": 90 - ze},
        plain | {"phi_r": azimuth, "theta_r": zenith},
        {"power": -20 * ones, "phase": 90 * ones, "delay": 2e-6 * ones, "aoa_az": az, "aoa_el": ze},
        {"power": 0.01 * ones, "phase": 90 * ones, "ToA": 2e-6 * ones, "DoA_phi": az, "DoA_theta": ze},
    ):
        with pytest.warns(UserWarning, match="those of DeepMIMO") if "power" in arrays else nullcontext():
            model = so.load_paths(npz(arrays), velocity=velocity, carrier_frequency=28e9)
        np.testing.assert_allclose(model.doppler[0], (before - after) / 2e-4 / wavelength, rtol=1e-6)
        np.testing.assert_allclose([model.gain[0], model.delay[0]], [0.1j * ones, 2e-6 * ones], atol=1e-12)
        with pytest.raises(ValueError, match=r"no Doppler shifts\. To derive them, give velocity"):
            so.load_paths(npz(arrays), velocity=velocity)
    with pytest.raises(ValueError, match="elevation runs from -90 to 90"):
        read(npz(plain | {"aoa_deg": az, "elevation_deg": 120 * ones}))
    with pytest.raises(ValueError, match="has its own Doppler shifts"):
        so.load_paths(npz(ARRAYS), speed=3)


def test_delays_can_count_from_each_first_path(npz):
    arrays = {"gain": [[1, 1], [1, np.nan]], "delay_ns": [[900, 700], [300, np.nan]]}
    np.testing.assert_allclose(so.load_paths(npz(arrays), speed=0, normalize_delays=True).delay, [[2e-7, 0], [0, 0]])


def test_a_set_of_channels_keeps_its_fading_when_normalised(tmp_path):
    (tmp_path / "set.csv").write_text("channel,gain,delay_s,doppler_hz\na,3,0,1\nb,1,0,2\na,2j,1e-6,3\n")
    model = so.load_paths(tmp_path / "set.csv", normalize=True)
    np.testing.assert_allclose(model.gain * np.sqrt(7), [[3, 2j], [1, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("delay_ns", "delay"), "delay names no unit.*delay_ns"),
        ("gain,delay_ns\n1,0\n", "no doppler column.*doppler_hz"),
        (CLEAN.replace("gain", "gain_db"), "gain_db holds complex"),
        ("gain_db,delay_ns,doppler_hz\n0,0,0\n", "no phase column"),
        (CLEAN.replace(".", ","), "Line 2 has 4 cells.*semicolons"),
        ("gain;delay_ns;doppler_hz\n1;1.250;3\n", "Line 2: '1.250' may be a decimal"),
        ("gain;delay_ns;doppler_hz\n0,5;1.250;3\n", "one decimal mark"),
        (CLEAN.replace("-30", "fast"), "Line 3: doppler_hz is 'fast'"),
        (CLEAN.replace("-30", "nan"), "Line 3: doppler_hz is nan"),
        (CLEAN.replace("-30", "(30)"), "without brackets"),
        (CLEAN.replace("1+2j", "#DIV/0!"), "Line 2: gain is '#DIV/0!'"),
        (f"channel,{HEAD}\n".encode("utf-8-sig") + b"\xe9,1,0,0\n", "Save it as UTF-8"),
        (CLEAN.replace("-30", "-30\0"), "NUL character.*Save it as UTF-8"),
        (CLEAN.replace("delay_ns", "delay (\u03bcs)").encode("gbk"), "delay .* names no unit that is known"),
        ("gain,angle_deg,delay_ns,doppler_hz\n0.8,90,0,100\n", "'angle_deg' may hold the phase"),
        (f"imag,{HEAD}\n1,1,0,0\n", "'imag' may hold the phase or the imaginary part"),
        (f"phase_deg,{HEAD}\n0,1j,0,0\n", "Line 2: phase_deg is 0. That is not the phase"),
        ("power,delay_ns\n1,0\n", "power names no unit"),
        ("power_db,delay_ns,doppler_mhz\n1,0,0\n", "doppler_mhz names no unit"),
        ('{\n "los": 0,\n "delays": [0.0, 10.0],\n "powers": [-15.5, 0.0]\n}', "It is JSON"),
        ("a,tau,doppler_hz\n1,310,0\n", "tau reaches 310, which cannot be seconds"),
        (f"delay_us,{HEAD}\n0,1,0,0\n", "'delay_us' and 'delay_ns' both give the delay"),
        (CLEAN.replace("1250.5", "-5"), "Line 3: delay_ns is -5. Shift"),
        (CLEAN.replace("1250.5", "12 5"), "Line 3: delay_ns is '12 5'"),
        (f'{HEAD},note\n0.8,0,100,"wall\n0.6,1000,-100,car\n0.3,2000,50,tree\n', "Line 2 opens a quote"),
        (f'{HEAD},note\n0.8,0,100,wall\n0.6,1000,-100,"\n0.3,2000,50,"\n', "Line 3 opens a quote"),
        (f"channel,{HEAD}\n" + TWO_BY_TWO.format(*"aAbb"), "'a' on line 2 and 'A' on line 3"),
        (f"channel,{HEAD}\n" + TWO_BY_TWO.format("a", "**a.**", "b", "b"), "'a' on line 2 and .* on line 3"),
        (f"channel,{HEAD}\n" + TWO_BY_TWO.format(1, 1, 2, 2.0), "'2' on line 4 and '2.0' on line 5"),
        (f"channel,{HEAD}\n" + TWO_BY_TWO.format("a", "a", "b", "Total"), "Line 5: channel is 'Total'.*totals"),
        (f"channel,{HEAD}\n" + TWO_BY_TWO.format(1, 1, 2, "Somme"), "Line 5: channel is 'Somme'.*totals"),
        (f"path,{HEAD}\n" + TWO_BY_TWO.format(1, 2, 3, "Sum"), "Line 5: path is 'Sum'.*totals"),
        (f"channel,{HEAD}\n" + TWO_BY_TWO.format(1, 1, 2, ""), "Line 5: channel is empty"),
        (f"channel,{HEAD}\n" + TWO_BY_TWO.format("", 1, 2, 2), "channel is empty above line 3"),
        (CLEAN + CLEAN, "Line 4 repeats the headings"),
        (CLEAN + "Second channel\n1,0,0\n", "Line 4 holds only 'Second channel'"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "export it as CSV"),
        ("1,2,3\n", "No row names the columns"),
        ("gain,delay_ns,doppler_hz\n", "no path"),
    ],
)
def test_bad_files(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_no_code_runs_from_a_file(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.savez(tmp_path / "paths.npz", **ARRAYS | {"gain": np.array([Trap(), Trap()])})
    with pytest.raises(ValueError, match="plain numeric arrays"):
        so.load_paths(tmp_path / "paths.npz")
    assert not (tmp_path / "ran").exists()
