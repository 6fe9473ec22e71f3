import numpy as np
import pytest

import sionna_otfs as so
from sionna_otfs.results.notes import notes, rises
from sionna_otfs.results.statistics import Sums, Tally
from tests.sweep import fakes
from tests.sweep.fakes import FakePool, fake_run
from tests.sweep.plugins import OneTap


def test_path_loss_left_in_a_channel_earns_a_note_and_one_warning():
    scenario = {
        "grid": {"num_delay_bins": 8, "num_doppler_bins": 4},
        "channel": {"kind": "fixed", "gain_real": [1e-5], "delays_samples": [0], "doppler_hz": [0], "precursor": 0},
        "detector": {"kind": "mine"},
        "sweep": {"snr_db": [20, 30], "max_frames": 64},
    }
    with pytest.warns(UserWarning, match=r"power of -100.0 dB.*channel.normalize_taps") as caught:
        rows = so.run_scenario(scenario, workers=0, progress=False, detectors={"mine": OneTap}).rows()
    assert len(caught) == 1
    assert {row["note"] for row in rows} == {"the channel delivers a power of -100.0 dB: see channel.normalize_taps"}


@pytest.mark.parametrize("frames", [1, 4, 64])
def test_fading_alone_earns_no_note_on_power(frames, rng):
    system = so.load_scenario({}).curves[0].systems[None]

    def is_noted(total):
        found = notes(system.settings, system.sizes(), Tally(frames, weighted_channel_power=total))
        return any("power" in note.text for note in found)

    assert not any(map(is_noted, rng.exponential(size=[300, frames]).sum(axis=1)))
    assert all(map(is_noted, frames * np.array([0, 1e-9, 30])))
    assert is_noted(frames * 0.3) == is_noted(frames * 2.5) == (frames == 64)


def test_frames_that_a_solver_gave_up_on_are_counted_and_named(tmp_path):
    scenario = {"sweep": {"snr_db": 0, "max_frames": 128, "target_frame_errors": 1000}}
    with pytest.warns(UserWarning, match="gave up on 6 frames"):
        fake_run(scenario, tmp_path, FakePool(unsolved_frames=3))
    (row,) = so.load_results(tmp_path).rows()
    assert row["note"].startswith("the detector's solver gave up on 6 frames; use the solver auto, and a smaller frame")


def test_a_union_bound_over_too_many_codewords_earns_a_warning():
    scenario = {"grid": {"num_delay_bins": 16, "num_doppler_bins": 4}, "detector": {"kind": "union_bound"}}
    scenario |= {"scheme": {"kind": "none"}, "sweep": {"snr_db": 20, "max_frames": 8, "batch_size": 8}}
    with pytest.warns(UserWarning, match="far over 1 and says nothing.*frame of few bits"):
        so.run_scenario(scenario, workers=0, progress=False)


def test_a_ber_that_rises_earns_a_note_and_one_warning(tmp_path):
    with fakes.rising(), pytest.warns(UserWarning, match=r"at 30 dB \(and alike at 1 more\): the BER rises") as caught:
        fake_run({"sweep": {"snr_db": [0, 10, 20, 30, 35]}}, tmp_path)
    found = [row["note"] for row in so.load_results(tmp_path).rows()]
    assert len(caught) == 1 and found == ["", "", "", *["the BER rises with the SNR: it is lower at 20 dB"] * 2]


def tally_of(rates):
    return Tally(rates.size, bit_rate=Sums.of(rates), block_rate=Sums.of(1.0 * (rates > 0)), max_weight=1.0)


def test_a_rise_from_no_errors_shows_in_the_frames_that_err():
    none, few, many = (tally_of(1e-3 * (np.arange(200) < count)) for count in (0, 4, 60))
    assert many.ber.high < none.ber.high and list(rises({10: none, 20: few, 30: many})) == [30]


@pytest.mark.parametrize(("frames", "share"), [(64, 0.5), (1000, 0.01), (1000, 0.2)])
def test_chance_seldom_makes_a_floor_rise(frames, share, rng):
    def is_noted(factors):
        # Bursts with a heavy tail, on a curve that is flat, which is the worst case.
        rates = np.minimum(1e-3 * rng.lognormal(0, 1.5, [12, frames]) * np.array(factors)[:, None], 0.5)
        rates *= rng.random(rates.shape) < share
        return bool(rises(dict(enumerate(map(tally_of, rates)))))

    assert sum(is_noted([1] * 12) for _ in range(200)) <= 2
    assert frames * share < 30 or all(is_noted([1] * 11 + [50]) for _ in range(10))
