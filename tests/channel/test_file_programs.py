"""Channel files as MATLAB, DeepMIMO, QuaDRiGa and Sionna write them, and as the user explains them."""

import json
import warnings

import numpy as np
import pytest
import tensorflow as tf
from scipy.io import savemat

import sionna_otfs as so
from tests.channel.writers import cell_array, read, save_mat73, save_xlsx, struct_array
from tests.support import assert_mean, complex_normal
from tests.sweep.fakes import fake_run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PROFILE = {"PathDelays": [0, 2e-7, 9e-7], "AveragePathGains": [0, -4, -9], "MaximumDopplerShift": 120}
POWERS = 10 ** np.array([0, -0.4, -0.9]) / (1 + 10**-0.4 + 10**-0.9)


@pytest.fixture(params=[savemat, save_mat73])
def mat(request, tmp_path):
    return lambda variables: request.param(tmp_path / "p.mat", variables) or tmp_path / "p.mat"


@pytest.fixture
def npz(tmp_path):
    return lambda **arrays: np.savez(tmp_path / "p.npz", **arrays) or tmp_path / "p.npz"


def split(k):
    """The profile's powers, with the direct part of the first path last."""
    return [POWERS[0] / (1 + k), *POWERS[1:], POWERS[0] * k / (1 + k)]


@pytest.mark.parametrize(
    ("variables", "k", "shift"),
    [
        ({"KFactor": 10, "DirectPathDopplerShift": 60}, 10, 60),
        ({"KFactor": [3, 0, 0]}, 3, 0),
        ({"KFactorFirstTap": 13.3, "FadingDistribution": "Rician"}, 10**1.33, 84),
        ({"KFactorFirstCluster": -3, "HasLOSCluster": 1}, 10**-0.3, 84),
        ({"KFactorFirstTap": 13.3, "FadingDistribution": "Rayleigh", "DelayProfile": "Custom"}, 0, None),
        ({"KFactorFirstCluster": 13.3, "HasLOSCluster": 0}, 0, None),
        ({"KFactorFirstTap": -np.inf, "NormalizePathGains": 1}, 0, None),
        ({"DopplerSpectrum": {"SpectrumType": "Jakes"}}, 0, None),
        ({"DopplerSpectrum": cell_array([{"SpectrumType": "Jakes"}] * 3)}, 0, None),
    ],
)
def test_matlabs_fading_channels(variables, k, shift, mat):
    for content in (PROFILE | variables, {"chan": PROFILE | variables}):
        found = read(mat(content))
        np.testing.assert_allclose(found.gain[0] ** 2, split(k) if k else POWERS)
        np.testing.assert_allclose(found.doppler[0], [120] * 3 + [shift] * bool(k))
        assert found.is_random_paths and (found.direct is not None) == bool(k)


def test_a_rician_file_draws_a_constant_path_beside_rayleigh_ones(tmp_path):
    savemat(tmp_path / "p.mat", PROFILE | {"KFactor": 10, "DirectPathDopplerShift": 60})
    gain, delay, doppler = map(np.array, so.load_paths(tmp_path / "p.mat")(4000))
    for path, power in enumerate(split(10)[:3]):
        assert_mean(np.abs(gain[:, path]) ** 4, 2 * power**2)  # the fourth moment of Rayleigh's distribution
    np.testing.assert_allclose(np.abs(gain[:, 3]) ** 2, split(10)[3], rtol=1e-5)
    assert_mean(doppler[:, 0] ** 2, 120**2 / 2)
    assert (doppler[:, 3] == 60).all() and not delay[:, 3].any()
    with pytest.warns(UserWarning, match="speed that you gave takes the place of MaximumDopplerShift"):
        np.testing.assert_allclose(
            read(tmp_path / "p.mat", speed=30, carrier_frequency=2.99792458e9).doppler, [[300, 300, 300, 60]]
        )
    with pytest.raises(so.ScenarioError, match="union bound takes no direct path"):
        so.load_scenario({"channel": {"kind": "file", "file": tmp_path / "p.mat"}, "detector": {"kind": "union_bound"}})


def test_the_info_of_a_cdl_channel_has_its_direct_path_apart(mat):
    info = {"PathDelays": [0, 0, 1e-7], "AveragePathGains": [-0.2, -13.5, -18.8], "KFactorFirstCluster": 13.3}
    with pytest.warns(UserWarning, match="not used: AnglesAoA"):
        found = read(mat(info | {"MaximumDopplerShift": 5, "AnglesAoA": [0, 0, 9]}))
    powers = 10 ** np.array([-1.35, -1.88, -0.02])
    np.testing.assert_allclose(found.gain[0] ** 2, powers / powers.sum())
    assert found.direct.tolist() == [[False, False, True]]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"DopplerSpectrum": {"SpectrumType": "Bell", "Coefficient": 9}}, "DopplerSpectrum is bell. Only jakes"),
        ({"DopplerSpectrum": cell_array([{"SpectrumType": name} for name in ("Jakes", "Flat")])}, "is flat"),
        ({"FadingDistribution": "Rician"}, "no Rice factor"),
        ({"KFactor": [1, 2]}, r"KFactor \(1, 2\).*one for every path"),
        ({"KFactor": -3}, "KFactor is -3. It cannot be negative"),
    ],
)
def test_fading_that_cannot_be_simulated_is_refused(variables, message, mat):
    with pytest.raises(ValueError, match=message):
        read(mat({"chan": PROFILE | variables}))


@pytest.mark.parametrize(
    "variables",
    [{"NormalizePathGains": 0}, {"DelayProfile": "TDL-C"}, {"SpatialCorrelationMatrix": np.eye(2)}, {"K_dB": 3}],
)
def test_an_unused_variable_that_may_change_the_statistics_earns_a_warning(variables, mat):
    for content in (PROFILE | variables, {"chan": PROFILE} | variables):
        with pytest.warns(UserWarning, match=f"not used: {next(iter(variables))}"):
            read(mat(content))
    assert read(mat({"gain": 1j, "delay_ns": 0, "doppler_hz": 5} | variables)).gain == 1j  # there it only describes


@pytest.mark.parametrize("antennas", [None, so.Antennas(1, 2)])
def test_a_set_of_profiles(antennas, tmp_path):
    (tmp_path / "p.csv").write_text(
        "channel,delay_us,power_linear,tap_k_factor_linear,max_doppler_hz,direct_doppler_hz\n"
        "a,0,2,0,100,0\na,1,1,3,100,-70\nb,2,1,0,300,0\n"
    )
    tables = {"antennas": {"num_rx": 2 if antennas else 1}, "detector": {"kind": "ep"}}
    system = (
        so.load_scenario(tables | {"channel": {"kind": "file", "file": tmp_path / "p.csv"}}).curves[0].systems[None]
    )
    model = so.ProfileSet.from_config(system.channel.build(system).get_config())
    assert (model.max_delay, model.max_doppler, model.antennas, system.span.is_gaussian) == (2e-6, 300, antennas, False)
    gain, delay, doppler = (np.reshape(x, (6000, -1, 3))[:, -1] for x in tf.function(model, jit_compile=True)(6000))
    is_first = delay[:, 0] == 0
    assert_mean(is_first, 0.5)
    # One factor of 1/2 brings the mean power to 1. The second path of a is a quarter scattered.
    for rows, path, power, shift in ((is_first, 0, 1, 100), (is_first, 1, 1 / 8, 100), (~is_first, 0, 1 / 2, 300)):
        assert_mean(np.abs(gain[rows, path]) ** 2, power)
        assert_mean(np.abs(gain[rows, path]) ** 4, 2 * power**2)
        assert_mean(doppler[rows, path] ** 2, shift**2 / 2)
    np.testing.assert_allclose(np.abs(gain[is_first, 2]) ** 2, 3 / 8, rtol=1e-5)
    assert abs(gain[is_first, 2].mean()) < 4 * np.sqrt(3 / 8 / is_first.sum())  # its phase is random
    assert (doppler[is_first, 2] == -70).all() and not gain[~is_first, 1:].any()


def test_a_column_of_powers_is_not_taken_for_flat_profiles_in_silence(npz):
    with pytest.warns(UserWarning, match="Each path is read as a profile of its own"):
        read(npz(power_db=[[0], [-3]], delay_ns=[[0], [50]]), speed=0)


def test_matlabs_profiles_are_each_scaled_to_1(mat):
    other = {"PathDelays": 1e-7, "AveragePathGains": -30, "MaximumDopplerShift": 7}
    found = read(mat({"chans": struct_array([PROFILE, other])}))
    np.testing.assert_allclose([found.gain**2, found.doppler], [[POWERS, [1, 0, 0]], [[120] * 3, [7, 0, 0]]])
    with pytest.raises(ValueError, match="differ in their fields"):
        read(mat({"chans": cell_array([PROFILE, other | {"DopplerSpectrum": "Flat"}])}))


@pytest.mark.parametrize("count", [1, 3])
def test_deepmimo_3_gives_its_users(count, mat, rng):
    warnings.filterwarnings("ignore", ".*names are those of DeepMIMO")
    gain, (toa, rate) = 1e-5 * complex_normal(rng, 5, count), rng.uniform(0, 1, (2, 5, count))
    fields = {"power": abs(gain) ** 2, "phase": np.angle(gain, deg=True), "ToA": 1e-6 * toa, "Doppler_vel": 20 * rate}
    fields |= {"DoA_phi": 0 * toa, "DoA_theta": 0 * toa + 90}
    ends = [{"path_params": {name: rows[row] for name, rows in fields.items()}} for row in range(5)]
    path = mat({"dataset": cell_array([{"user": cell_array(ends[:4]), "basestation": cell_array(ends[4:])}])})
    found = read(path, carrier_frequency=2.99792458e9)
    np.testing.assert_allclose([found.gain, found.delay, found.doppler], [gain[:4], 1e-6 * toa[:4], -200 * rate[:4]])
    with pytest.raises(
        ValueError, match=r"Doppler_vel needs a carrier frequency to give Doppler shifts. Give carrier_frequency"
    ):
        read(path)
    with pytest.warns(UserWarning, match="takes the place of Doppler_vel"):
        np.testing.assert_allclose(read(path, carrier_frequency=2.99792458e9, velocity=(3, 0, 0)).doppler, 30)
    fourth = {"power": 20 * np.log10(abs(gain)), "phase": fields["phase"], "delay": fields["ToA"], "aoa_az": toa}
    np.testing.assert_allclose(read(mat(fourth), speed=0).gain, gain)


@pytest.mark.parametrize("shape", [(1, 1, 3, 5), (1, 1, 3, 3), (1, 1, 3), (2, 3, 4, 2), (2, 1, 2), (1, 1, 1, 4)])
def test_quadrigas_axes(shape, mat, rng):
    full = (*shape, 1)[:4]
    coeff, delay = complex_normal(rng, *full), np.sort(rng.uniform(0, 1e-6, full[2:]), axis=0)
    each = np.broadcast_to(delay, full).reshape(shape)
    for variables in ({"delay": delay}, {"delay": each}, {"delay_s": delay}):
        found = read(mat({"c": {"coeff": coeff.reshape(shape)} | variables}), speed=0)
        np.testing.assert_array_equal(found.gain.reshape(full[3], *full[:3]), np.moveaxis(coeff, 3, 0))
        np.testing.assert_array_equal(found.delay.reshape(full[3], -1, full[2])[:, -1], delay.T)
        assert found.antennas == (None if full[:2] == (1, 1) else so.Antennas(full[1], full[0]))


def test_axes_that_no_convention_explains_are_refused(npz):
    ones = np.ones((1, 1, 3, 5))
    for arrays, message in [
        ({"gain": ones, "delay_ns": ones}, r"gain has the shape \(1, 1, 3, 5\), whose axes are unknown"),
        ({"gain": ones, "delay_ns": np.ones(5)}, "whose axes are unknown"),
        ({"coeff": ones, "delay": np.zeros((5, 3))}, "QuaDRiGa's coeff is"),
        (
            {"gain": np.ones((1, 1, 1, 1, 3, 5)), "delay_ns": np.ones((1, 1, 5))},
            r"the delays have the shape \(1, 1, 3\)",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            read(npz(**arrays), speed=0)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1, 3, 3), (3, 1, 1, 1, 3, 1), (2, 2, 2, 3, 4, 2), (1, 2, 1, 1, 1, 1)])
def test_sionnas_axes(shape, npz, rng):
    a, links = complex_normal(rng, *shape), (shape[0], shape[2], shape[4])
    # The delays rise from each receiver to the next, and not along the paths.
    tau = 1e-7 * (np.arange(shape[0])[:, None, None] + np.broadcast_to(np.linspace(0.9, 0, shape[4]), links))
    doppler = rng.normal(size=links)
    each = [np.broadcast_to(x[:, None, :, None], shape[:5]) for x in (tau, doppler)]
    expected = [x.reshape(shape[0], shape[1], -1, shape[4]) for x in (a[..., 0], *each)]
    for arrays in (
        {"gain": a, "delay_s": tau, "doppler_hz": doppler},
        {"a": a, "tau": each[0], "doppler": each[1]},
        {"a": a[..., 0], "tau": each[0], "doppler": doppler},
        {"a": a[None], "tau": tau[None], "doppler": doppler[None]},  # from Sionna's other channel models
    ):
        model = so.load_paths(npz(**arrays))
        np.testing.assert_array_equal(
            np.reshape([model.gain, model.delay, model.doppler], np.shape(expected)), expected
        )
        assert model.antennas == (
            so.Antennas(shape[2] * shape[3], shape[1], num_users=shape[2]) if shape[1] > 1 else None
        )


def test_antennas_keep_their_places_among_padding_and_reach_a_scenario(npz):
    tau = np.reshape([[[-1, -1], [-1, -1]], [[-1, -1], [5e-7, 7e-7]], [[2e-7, -1], [3e-7, 4e-7]]], (3, 2, 1, 1, 2))
    file = npz(a=(tau > 0)[..., None] * 1j, tau=tau, doppler=0 * tau)
    tables = {"channel": {"kind": "file", "file": file, "normalize_delays": True}, "detector": {"kind": "ep"}}
    with pytest.warns(UserWarning, match="1 of the 3 channels have no path"):
        with pytest.raises(so.ScenarioError, match=r"Set antennas = \{num_tx = 1, num_rx = 2, num_users = 1\}"):
            so.load_scenario(tables)
        system = so.load_scenario(tables | {"antennas": {"num_rx": 2}}).curves[0].systems[None]
    model = system.channel.build(system)
    np.testing.assert_allclose(1e7 * model.delay[:, :, 0], [[[0, 0], [0, 2]], [[0, 0], [1, 2]]], atol=1e-9)
    assert np.abs(model.gain[:, :, 0]).tolist() == [[[0, 0], [1, 1]], [[1, 0], [1, 1]]]


def test_columns_says_what_a_heading_stands_for(tmp_path, npz):
    table = {"Pegel": [30, 10], "φ": [0, 90], "Laufzeit [x]": [0, 5], "fd": [1, 2], "gain": [7, 7], "Lauf": [1, 2]}
    columns = dict(zip(table, ["power_dbm", "phase_deg", "delay_us", "doppler_khz", "ignore", "channel"]))
    rows = [list(table), *map(list, zip(*table.values()))]
    (tmp_path / "p.csv").write_text("Messung 1\n" + "\n".join(";".join(map(str, row)) for row in rows), "utf-8")
    save_xlsx(tmp_path / "p.xlsx", Paths=rows)
    savemat(tmp_path / "5.mat", {"run": {name.replace("φ", "phi"): values for name, values in table.items()}})
    for file in (tmp_path / "p.csv", tmp_path / "p.xlsx", npz(**table)):
        model = so.load_paths(file, columns=columns)
        np.testing.assert_allclose(
            [model.gain, model.delay, model.doppler], [[[1], [0.1j]], [[0], [5e-6]], [[1e3], [2e3]]]
        )
    channel = {
        "kind": "file",
        "file": tmp_path / "5.mat",
        "columns": {k.replace("φ", "phi"): v for k, v in columns.items()},
    }
    np.testing.assert_array_equal(so.load_scenario({"channel": channel}).curves[0].systems[None].file.gain, model.gain)
    for changed, message in [
        ({}, "say what the file's own names stand for, with columns"),
        (columns | {"fd": "doppler"}, "maps 'fd' to 'doppler', which is not a known quantity.*doppler_hz"),
        ({"delay_us": "Laufzeit [x]"}, "heading comes first"),
        (columns | {"Dopler": "max_doppler_hz"}, "names 'dopler', but the file has no such heading"),
        ({k: v for k, v in columns.items() if k != "gain"}, "names 'pegel', but another column takes its place"),
        (["Pegel"], "must map headings to names"),
    ]:
        with pytest.raises(ValueError, match=message):
            so.load_paths(tmp_path / "p.csv", columns=changed)


def test_counts_from_a_file_that_may_have_been_misread_are_marked_until_it_is_read_again(npz, tmp_path):
    scenario = {"channel": {"kind": "file", "file": npz(gain=1, delay_s=0, doppler_hz=0)}, "sweep": {"snr_db": 0}}
    rows, record = fake_run(scenario, tmp_path / "out").rows(), tmp_path / "out" / "results.json"
    old = json.loads(record.read_text())
    (system,) = old["curves"][0]["systems"]
    del system["settings"]["channel"]["columns"]
    system["points"][0]["whole"]["revisions"] = [3]
    record.write_text(json.dumps(old))
    (tmp_path / "out" / "results.csv").unlink()
    assert "before the correction of the reading of channel files" in so.load_results(record).rows()[0]["note"]
    npz(gain=2, delay_s=0, doppler_hz=0)
    with pytest.raises(so.ScenarioError, match="an earlier release misread it"):
        fake_run(scenario, tmp_path / "out")
    npz(gain=1, delay_s=0, doppler_hz=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert fake_run(scenario, tmp_path / "out").rows() == so.load_results(record).rows() == rows
