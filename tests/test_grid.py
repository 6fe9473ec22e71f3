import dataclasses

import pytest

import sionna_otfs as so


@pytest.mark.parametrize(("frame_format", "samples"), [("frame_cp", 1032), ("symbol_cp", 1152), ("zero_padding", 1024)])
def test_frame_length(frame_format, samples):
    assert so.DelayDopplerGrid(64, 16, frame_format=frame_format).num_time_samples == samples


def test_grids_and_schemes_are_immutable_values():
    scheme = so.IndexModulation(so.DelayDopplerGrid(), pilot=so.EmbeddedPilot(power_db=20))
    assert {so.IndexModulation.from_config(scheme.get_config()), scheme} == {scheme}
    with pytest.raises(dataclasses.FrozenInstanceError):
        scheme.grid.prefix_length = 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_delay_bins": 0}, "num_delay_bins must be a whole number of at least 1, not 0"),
        ({"num_doppler_bins": 2.5}, "num_doppler_bins.*2.5"),
        ({"subcarrier_spacing": float("nan")}, "subcarrier_spacing.*nan"),
        ({"frame_format": "zp"}, "'zero_padding', not 'zp'"),
        ({"num_delay_bins": 8, "frame_format": "zero_padding"}, "leaves none"),
    ],
)
def test_bad_grids(options, message):
    with pytest.raises(ValueError, match=message):
        so.DelayDopplerGrid(**options)
