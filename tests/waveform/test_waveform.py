import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import dft
from sionna.phy.ofdm import OFDMModulator

import sionna_otfs as so
from tests.support import DOUBLE, PAPER, SMALL, VECTORS, complex_normal, vector

SIZES = st.sampled_from([1, 2, 3, 7, 12, 70])


@pytest.mark.parametrize("name", VECTORS)
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("single", 1e-4)])
def test_reference_vectors(name, precision, tolerance):
    data = vector(name)
    np.testing.assert_allclose(so.OTFSModulator(data.scheme.grid, precision=precision)(data.x), data.s, atol=tolerance)


@given(SIZES, SIZES, st.integers(0, 9))
def test_modem_is_isfft_then_heisenberg_and_back(m, n, prefix):
    grid, x = (
        so.DelayDopplerGrid(m, n, prefix_length=prefix),
        complex_normal(np.random.default_rng(m), 2, n, m),
    )
    f_m, f_n = dft(m, "sqrtn"), dft(n, "sqrtn")
    spread = (f_m @ x.swapaxes(1, 2) @ f_n.conj().T).swapaxes(1, 2)  # equation 1
    np.testing.assert_allclose(so.ISFFT(**DOUBLE)(x), spread, atol=1e-10)
    np.testing.assert_allclose(so.SFFT(grid, **DOUBLE)(spread), x, atol=1e-10)
    samples = (spread @ f_m.conj()).reshape(2, -1)  # equation 2
    s = so.OTFSModulator(grid, **DOUBLE)(x)
    np.testing.assert_allclose(s, samples[:, np.arange(-prefix, m * n) % (m * n)], atol=1e-10)
    np.testing.assert_allclose(so.OTFSDemodulator(grid, **DOUBLE)(s), x, atol=1e-10)


def test_a_prefix_on_each_symbol_is_sionnas_ofdm_modulator(rng):
    grid, x = (
        so.DelayDopplerGrid(12, 5, prefix_length=3, frame_format="symbol_cp"),
        complex_normal(rng, 2, 5, 12),
    )
    centred = np.fft.fftshift(so.ISFFT()(x), axes=-1)
    np.testing.assert_allclose(so.OTFSModulator(grid)(x), OFDMModulator(3)(centred), atol=1e-5)


def test_zero_padding_ends_each_symbol_in_silence(rng):
    grid = so.DelayDopplerGrid(16, 4, prefix_length=3, frame_format="zero_padding")
    scheme = so.IndexModulation(grid, "none")
    assert scheme.num_bits == 13 * 4 * 2
    s = so.OTFSModulator(grid)(so.IMMapper(scheme)(rng.integers(2, size=(2, scheme.num_bits))))
    assert not s.numpy().reshape(2, 4, 16)[..., 13:].any()
    with pytest.raises(ValueError, match="last 3 delay bins"):
        so.OTFSModulator(grid)(complex_normal(rng, 1, 4, 16))


def test_swapped_axes_are_named():
    with pytest.raises(ValueError, match="axes are swapped"):
        so.OTFSModulator(SMALL)(np.zeros((1, 16, 8), complex))


@pytest.mark.parametrize("frame_format", ["frame_cp", "symbol_cp", "zero_padding"])
@pytest.mark.parametrize("kind", ["delay", "none"])
def test_data_keeps_clear_of_the_pilot_which_takes_its_energy(frame_format, kind, rng):
    grid = so.DelayDopplerGrid(frame_format=frame_format)
    bare, scheme = (so.IndexModulation(grid, kind, pilot=pilot) for pilot in (None, so.EmbeddedPilot()))
    x, without = (so.IMMapper(s)(rng.integers(2, size=(1, s.num_bits)))[0].numpy() for s in (scheme, bare))
    row, column = scheme.pilot_position
    assert np.count_nonzero(x[:, column - 8 : column + 9]) == 1
    assert abs(x[row, column]) ** 2 == pytest.approx(scheme.pilot_energy)
    assert np.sum(np.abs(x) ** 2) == pytest.approx(np.sum(np.abs(without) ** 2), rel=1e-5)


def test_a_guard_that_does_not_fit():
    with pytest.raises(ValueError, match=r"guard of 8 on each side needs 17 delay bins, but the grid has 16"):
        so.IndexModulation(SMALL, pilot=so.EmbeddedPilot())
    with pytest.raises(ValueError, match=r"No subframe of 4 delay bins fits.*1008 of 1024"):
        so.IndexModulation(PAPER, pilot=so.EmbeddedPilot(31))


@pytest.mark.parametrize("waveform", [so.OTFS(), so.OCDM(), so.OTSM(), so.OFDM()], ids=type)
def test_an_axis_of_one_antenna_changes_nothing_outside_xla(waveform):
    """oneDNN's matrix product has a fault for that shape."""
    grid, x = so.DelayDopplerGrid(16, 16), np.random.default_rng(0).normal(size=(64, 1, 16, 16)).astype(np.complex64)
    np.testing.assert_allclose(
        *(np.squeeze(waveform.to_samples(grid, tf.constant(y))) for y in (x, x[:, 0])), atol=1e-5
    )
