"""The real ray tracer. It is imported after TensorFlow, the order in which it crashes without our help."""

import importlib
import os
import sys

import numpy as np
import pytest

import sionna_otfs as so
from tests.support import SMALL

LIGHT = 299_792_458


@pytest.fixture
def rt():
    assert "tensorflow" in sys.modules
    try:
        return importlib.import_module("sionna.rt")
    except ImportError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"Sionna's ray tracer needs a GPU or LLVM, such as Debian's libllvm19: {error}")


def test_traced_paths_follow_the_geometry_and_can_deliver_unit_power(rt):
    scene = rt.load_scene(rt.scene.simple_reflector)  # a plate of 1 m x 1 m at the origin
    scene.frequency = 4e9
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("tx", position=[-3, 0, 4]))
    scene.add(rt.Receiver("rx", position=[3, 0, 4], velocity=[-14, 0, 0]))
    traced = rt.PathSolver()(scene, max_depth=1, samples_per_src=20_000)
    model = so.paths_from_rt(traced)
    order = np.argsort(model.delay[0])
    # The direct path is 6 m long and arrives head on. The reflection is 10 m long, and its cosine is 3/5.
    np.testing.assert_allclose(model.delay[0, order], [0, 4 / LIGHT], atol=1e-12)
    np.testing.assert_allclose(model.doppler[0, order], np.array([1, 0.6]) * 14 * 4e9 / LIGHT, rtol=1e-4)
    assert abs(model.gain[0, order[0]]) == pytest.approx(LIGHT / 4e9 / (4 * np.pi * 6), rel=1e-4)

    with pytest.warns(UserWarning, match="normalize_taps"):
        so.OFDMLink(SMALL, model)
    link = so.OFDMLink(SMALL, model, rolloff=0, normalize_taps="average")
    np.testing.assert_allclose(link.simulate(1, 10.0).channel_power, 1, rtol=1e-4)
    theirs = traced.taps(SMALL.bandwidth, -2, 3, num_time_steps=100, out_type="numpy")[0, 0, 0, 0]
    ours = link.to_taps(model(1))[0, SMALL.prefix_length :][:100]
    np.testing.assert_allclose(ours, theirs, atol=0.02 * np.abs(theirs).max())  # ours turn from sending, not arrival


@pytest.mark.parametrize("is_synthetic", [True, False])
def test_traced_arrays_and_users_keep_their_taps(rt, is_synthetic):
    scene = rt.load_scene(rt.scene.simple_reflector)
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=1, num_cols=size, pattern="iso", polarization="V") for size in (2, 3)
    )
    scene.add(rt.Transmitter("a", position=[-3, 0, 4]))
    scene.add(rt.Transmitter("b", position=[-1, 5, 2]))
    scene.add(rt.Receiver("rx", position=[3, 0, 4]))
    traced = rt.PathSolver()(scene, max_depth=1, samples_per_src=20_000, synthetic_array=is_synthetic)
    model = so.paths_from_rt(traced)
    assert model.antennas == so.Antennas(4, 3, num_users=2)
    theirs = traced.taps(SMALL.bandwidth, -2, 3, out_type="numpy").reshape(3, 4, 6)
    ours = so.PathsToTaps(SMALL, 6, rolloff=0)(model(1))[0, :, :, 0]
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())
