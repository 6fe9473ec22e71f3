"""No estimator is used outside its range in silence, in a scenario or in Python."""

import warnings

import pytest

import sionna_otfs as so

SATELLITE = {"kind": "fixed", "gain_real": [0.95, 0.3], "delays_samples": [0, 1], "doppler_hz": [38000, 38100]}
EMBEDDED, SUPERIMPOSED, SMOOTHED = {"kind": "embedded"}, {"kind": "superimposed"}, {"kind": "smoothed"}
BASE = {"grid": {"num_delay_bins": 32, "num_doppler_bins": 16}, "scheme": {"kind": "none"}, "detector": {"kind": "ep"}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"channel": SATELLITE, "pilot": EMBEDDED, "csi": {"kind": "threshold"}}, "beyond 7500 Hz.*38100 Hz"),
        ({"impairments": {"frequency_offset_hz": 7e3}, "pilot": EMBEDDED, "csi": {"kind": "threshold"}}, "8112 Hz"),
        ({"channel": SATELLITE, "pilot": SUPERIMPOSED, "csi": SMOOTHED}, "494 unknowns.*38100 Hz.*512 samples"),
        ({"antennas": {"num_tx": 4, "num_rx": 4}, "pilot": SUPERIMPOSED, "csi": SMOOTHED}, "unknowns for 36 taps"),
        ({"pilot": SUPERIMPOSED, "csi": SMOOTHED | {"max_doppler_hz": 500}}, "up to 500 Hz.*1112 Hz"),
        ({"pilot": EMBEDDED, "csi": {"kind": "paths", "max_doppler_hz": 500}}, "up to 500 Hz.*1112 Hz"),
    ],
)
def test_a_channel_that_is_too_fast_earns_a_warning(tables, words):
    with pytest.warns(UserWarning, match=words):
        system = so.load_scenario(BASE | tables).curves[0].systems[None]
    with pytest.warns(UserWarning, match=words):
        system.build()


@pytest.mark.parametrize(("pilot", "kind"), [(EMBEDDED, "threshold"), (EMBEDDED, "paths"), (SUPERIMPOSED, "smoothed")])
def test_the_papers_channel_earns_none(pilot, kind):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        so.load_scenario(BASE | {"pilot": pilot, "csi": {"kind": kind}}).curves[0].systems[None].build()


def test_paths_beyond_the_search_earn_a_warning():
    scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8), pilot=so.EmbeddedPilot())
    csi = so.PathEstimator(scheme, 4e-6, 100.0, num_taps=9)
    with pytest.warns(UserWarning, match="delays of up to 4e-06 s.*8e-06 s"):
        so.Link(scheme, so.FixedPaths([1], [8e-6], [0]), so.GenieDetector(scheme), csi=csi)


@pytest.mark.parametrize("kind", ["smoothed", "paths"])
def test_noise_that_cannot_be_estimated_is_refused_before_the_run(kind):
    tables = {"pilot": EMBEDDED, "csi": {"kind": kind, "estimate_noise": True}, "channel": {"speed_kmh": 1100}}
    with pytest.raises(so.ScenarioError, match=r"all 8 Doppler bins.*Set csi\.estimate_noise = false"):
        so.load_scenario(tables | {"grid": {"num_delay_bins": 32, "num_doppler_bins": 8}})
