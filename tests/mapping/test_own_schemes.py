"""Own patterns, own blocks, interleaving and codebooks, as far as the mapper and the demapper."""

import itertools
import json
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pytest
import scipy.io
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from sionna.phy import mapping

import sionna_otfs as so
from examples.plugins.otfs_extras.scheme import QuadratureIM
from sionna_otfs.core.values import pack, unpack
from sionna_otfs.mapping.modulations import SQUARE
from tests import reference
from tests.support import complex_normal

GRID = so.DelayDopplerGrid(8, 4, prefix_length=2)
DIAGONALS = ((np.arange(4) - np.arange(2)[:, None]) % 4).tolist()
PATTERNS = [[3, 1], [0, 2], [2, 3], [0, 1]]
WORDS = complex_normal(np.random.default_rng(1), 16, 2, 2)


def assert_exact(scheme, words, rng):
    """The mapper and the demapper against sums over `words`, for a frame of one subframe."""
    messages, width = reference.all_messages(scheme.num_bits), scheme.num_bits
    np.testing.assert_allclose(so.IMMapper(scheme, precision="double")(messages), words, atol=1e-12)
    y, no, prior = (
        complex_normal(rng, 1, *words.shape[1:]),
        rng.uniform(0.2, 2, words[:1].shape),
        rng.normal(size=width),
    )
    scores = messages @ prior - np.sum(abs(y - words) ** 2 / no, axis=(1, 2))
    for method, tolerance in (("app", 1e-9), ("maxlog", 2e-3 if scheme.has_posterior else 1e-9)):
        llrs = so.IMDemapper(scheme, method, precision="double")(y, no=no, prior=prior[None])[0]
        np.testing.assert_allclose(llrs, reference.exact_llrs(messages, scores, method == "maxlog"), atol=tolerance)
    weights = np.exp(messages @ prior) / np.exp(messages @ prior).sum()
    mean, variance = so.IMMapper(scheme, precision="double").moments(prior[None])
    np.testing.assert_allclose(mean[0], np.tensordot(weights, words, 1), atol=1e-9)
    np.testing.assert_allclose(variance[0], np.tensordot(weights, abs(words - mean) ** 2, 1), atol=1e-9)
    flat = words.reshape(len(words), -1)
    assert scheme.min_squared_distance == pytest.approx(pdist(np.hstack([flat.real, flat.imag])).min() ** 2)
    np.testing.assert_allclose(scheme.unit_energies(), np.mean(abs(words) ** 2, axis=0), atol=1e-12)
    np.testing.assert_allclose(scheme.codebook(), words, atol=1e-12)


@settings(max_examples=12)
@given(st.randoms(use_true_random=False), st.sampled_from([(6, 2), (3, 1), (3, 2), (2, 1)]), st.integers(0, 3))
def test_any_blocks_and_patterns_give_the_codewords_that_they_describe(random, sizes, index_bits):
    (n, k), rng = sizes, np.random.default_rng(0)
    blocks = np.reshape(random.sample(list(np.arange(6) % n), 6), (2, 3))
    possible = list(itertools.combinations(range(n), k))
    patterns = [random.sample(row, k) for row in random.sample(possible, 2 ** min(index_bits, n // 2))]
    scheme = so.IndexModulation(
        so.DelayDopplerGrid(3, 2), "custom", modulation="bpsk", blocks=blocks, patterns=patterns
    )
    words = np.zeros((len(patterns), 2 ** (6 // n * k), 6))
    for own, pattern in zip(words, patterns):
        units = np.concatenate([np.flatnonzero(blocks == block) for block in sorted(pattern)])
        own[:, units] = 1 - 2 * reference.all_messages(len(units))
    assert_exact(scheme, words.reshape(-1, 2, 3), rng)


def test_a_codebook_and_a_scheme_with_its_own_posterior_are_exact():
    rng, small = np.random.default_rng(0), QuadratureIM(so.DelayDopplerGrid(4, 1), 1)
    assert_exact(so.CodebookScheme(so.DelayDopplerGrid(2, 2), WORDS), WORDS, rng)
    pulses = [sign * row / np.sqrt(2) for row in np.eye(4) for sign in (1, -1)]
    assert_exact(small, np.array([[re + 1j * im] for re in pulses for im in pulses]), rng)
    assert small.index_bit_mask().tolist() == [True, True, False] * 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kind": "doppler", "subframe_delay_bins": 2, "num_active": 2, "modulation": "bpsk"},
        {"kind": "unit", "subframe_doppler_bins": 1, "num_active": 2, "modulation": "16qam"},
        {"kind": "dual", "subframe_doppler_bins": 1, "num_active": 2, "patterns": PATTERNS},
        {"kind": "none", "modulation": "64qam"},
    ],
)
def test_index_modulation_as_a_codebook_has_the_same_figures_and_frames(options):
    grid = so.DelayDopplerGrid(24, 4, prefix_length=2)
    scheme = so.IndexModulation(grid, **options, pilot=so.EmbeddedPilot(), interleaved=True)
    listed = so.CodebookScheme(grid, scheme.codebook(), pilot=scheme.pilot, interleaved=True)
    for name in ("num_bits", "num_index_bits", "mean_energy", "min_squared_distance", "pilot_energy"):
        assert getattr(listed, name) == pytest.approx(getattr(scheme, name)), name
    assert listed.frame_energies() == pytest.approx(scheme.frame_energies())
    bits = np.random.default_rng(0).integers(2, size=(2, 2, scheme.num_bits))
    np.testing.assert_allclose(so.IMMapper(listed)(bits), so.IMMapper(scheme)(bits), atol=1e-6)


def test_interleaving_spreads_a_subframe_evenly_over_the_bins_that_carry_data():
    padded = so.DelayDopplerGrid(16, 1, prefix_length=4, frame_format="zero_padding")
    units = so.IndexModulation(padded, "unit", 4, 1, interleaved=True).unit_indices()[..., 0]
    assert units.tolist() == [[0, 3, 6, 9], [1, 4, 7, 10], [2, 5, 8, 11]]


@pytest.mark.parametrize("name", SQUARE)
def test_square_points_are_sionnas(name):
    theirs = mapping.pam(1, precision="double") if name == "bpsk" else mapping.qam(SQUARE[name], precision="double")
    np.testing.assert_allclose(so.IndexModulation(GRID, "none", modulation=name).points()[0], theirs, rtol=1e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patterns": [[0, 1], [2, 3], [0, 2], [1, 0]]}, r"Row 3 of patterns is \[1, 0\], the same blocks as row 0"),
        ({"patterns": [[0], [1], [2]]}, "3 rows.*power of two.*from row 2 on"),
        ({"patterns": [[1], [2], [3], [4]]}, r"Row 3 of patterns is \[4\].*Count them from 0"),
        ({"patterns": [[1, 0, 0, 1], [0, 1, 1, 0]]}, "Row 0.*names a block twice"),
        ({"patterns": [[0], [1, 2]]}, "Row 1 of patterns has 2 entries.*CodebookScheme"),
        ({"patterns": [[0], [1.5]]}, r"Row 1 of patterns is \[1.5\]"),
        ({"patterns": [0, 1]}, "must be a list of rows"),
        ({"patterns": PATTERNS, "num_active": 3}, "num_active is 3, but patterns makes it 2"),
        ({"kind": "none", "patterns": [[0]]}, "no blocks to choose among"),
        ({"kind": "custom", "blocks": [[0, 0], [0, 1]]}, "Row 1 of blocks has block 1, which has 1 units.*has 3"),
        ({"kind": "custom", "blocks": [[1, 2], [2, 1]]}, "Row 0 of blocks has block 1.*numbered 0 to 1"),
        ({"kind": "custom", "blocks": [[0, 1, 2]]}, "subframe_delay_bins=3 does not divide"),
        ({"kind": "custom", "blocks": DIAGONALS, "subframe_delay_bins": 2}, "blocks makes it 4"),
        ({"kind": "custom"}, "go together"),
        ({"blocks": DIAGONALS}, "go together"),
    ],
)
def test_bad_tables_are_refused_by_their_row(options, message):
    with pytest.raises(ValueError, match=message):
        so.IndexModulation(GRID, **options)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (WORDS[:12], "12 codewords.*from row 8 on"),
        (WORDS[[0, 1, 2, 1]], "Codeword 3 is the same as codeword 1"),
        (np.where(np.arange(16)[:, None, None] == 5, np.nan, WORDS), "Codeword 5 holds NaN"),
        (WORDS * 1e-4, "Scale them"),
        (WORDS[:, 0], 'set along to "delay" or "doppler"'),
        (np.ones((2, 2, 2, 2, 2)), r"axes \[codeword, Doppler, delay\]"),
        ([["a"], ["b"]], "array of numbers"),
        (np.ones((3, 4, 16)), "move it to the front"),
        (np.arange(2**15)[:, None, None] / 2**15, "subclass Scheme"),
    ],
)
def test_bad_codebooks_are_refused(words, message):
    with pytest.raises(ValueError, match=message):
        so.CodebookScheme(GRID, words)


def test_a_codebook_whose_last_axis_may_count_the_codewords_earns_a_warning():
    with pytest.warns(UserWarning, match="taken as 2 codewords of 8 delay bins"):
        so.CodebookScheme(GRID, np.moveaxis(WORDS[:8], 0, 2))


def test_a_codebook_comes_whole_from_each_format_and_from_a_configuration(tmp_path):
    scheme = so.CodebookScheme(GRID, WORDS)
    np.savez_compressed(tmp_path / "a.npz", codewords=WORDS, seed=1)
    np.savez(tmp_path / "b.npz", np.asfortranarray(WORDS))
    np.save(tmp_path / "c.npy", WORDS)
    scipy.io.savemat(tmp_path / "d.mat", {"CB": WORDS}, do_compression=True)
    with h5py.File(tmp_path / "e.mat", "w", userblock_size=512) as file:  # MATLAB's version 7.3
        file["Codewords"] = np.rec.fromarrays([WORDS.T.real, WORDS.T.imag], names="real,imag")
    with open(tmp_path / "e.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert {so.CodebookScheme(GRID, path) for path in tmp_path.iterdir()} == {scheme}
    assert unpack(json.loads(json.dumps(pack(scheme)))) == scheme != replace(scheme, codewords=-WORDS)
    assert so.CodebookScheme(GRID, WORDS[:, 0], along="doppler").subframe_shape == (2, 1)

    np.savez(tmp_path / "two.npz", first=WORDS, second=WORDS)
    np.savez(tmp_path / "objects.npz", np.array([{}]))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "a.npz").read_bytes()[:100])
    (tmp_path / "text.npz").write_text("1,2")
    problems = {
        "two": "holds first, second",
        "objects": "type object",
        "cut": "damaged",
        "text": "not a .npz",
        "no": "Cannot",
    }
    for name, message in problems.items():
        with pytest.raises(ValueError, match=message):
            so.CodebookScheme(GRID, tmp_path / f"{name}.npz")


def test_the_description_and_the_picture_show_the_patterns(capsys, tmp_path):
    lines = [line.split() for line in so.describe_scheme(so.IndexModulation(GRID, patterns=PATTERNS[:2])).splitlines()]
    assert "17 bits, which is 1.062 for each unit" in " ".join(lines[0]) and lines[1][1] == "0.5"
    assert lines[2][2] == "1.414." and lines[2][6] == "4.25"  # 2 over 8 / 17
    assert [[mark != "." for mark in word] for word in lines[-1][::4]] == [[0, 1, 0, 1], [1, 0, 1, 0]]
    figure = so.plot_codewords(so.CodebookScheme(GRID, WORDS), 16)
    assert figure.axes[5].get_title() == "0101"
    np.testing.assert_allclose(figure.axes[5].images[0].get_array(), abs(WORDS[5]))
    assert "differ in one bit" in so.describe_scheme(QuadratureIM(GRID))


class Faulty(QuadratureIM):
    fault = None

    def posterior(self, z, variance, prior):
        return self.fault(super().posterior, z, variance, prior)


class NoPrior(Faulty):
    fault = staticmethod(lambda exact, z, variance, prior: exact(z, variance, 0 * prior))


class ComplexVariance(Faulty):
    fault = staticmethod(lambda exact, z, variance, prior: exact(z, 2 * variance, prior))


class Unsaved(so.Scheme):
    subframe_shape, num_bits_per_subframe = (1, 1), 1

    def encode(self, bits):
        return self.__dict__.get("level", 1) * (1 - 2 * bits[..., None])


@dataclass(frozen=True)
class Flat(Unsaved):
    def encode(self, bits):
        return 1 - 2 * bits


def test_the_contract_passes_a_sound_scheme_and_names_each_fault():
    so.check_contract(QuadratureIM(GRID))
    changed = Unsaved(GRID)
    vars(changed)["level"] = 2
    for scheme, message in (
        (NoPrior(GRID), "must be the prior's"),
        (ComplexVariance(GRID), "squared error is .* one component"),
        (ComplexVariance(GRID, 1), "sum over all codewords"),
        (changed, "Saving and loading changes it"),
    ):
        with pytest.raises(AssertionError, match=message):
            so.check_contract(scheme)
    with pytest.raises(ValueError, match=r"must return \[subframe, Doppler, delay\]"):
        so.check_contract(Flat(GRID))
    with pytest.raises(ValueError, match="Define posterior"):
        type("Large", (Unsaved,), {"num_bits_per_subframe": 20})(GRID)


def test_a_trainable_codebook_keeps_its_energy_and_its_gradient_is_that_of_finite_differences():
    scheme, double = so.CodebookScheme(GRID, WORDS), {"precision": "double"}
    codebook, rng = so.TrainableCodebook(scheme, **double), np.random.default_rng(0)
    mapper, demapper = (layer(scheme, constellation=codebook, **double) for layer in (so.IMMapper, so.IMDemapper))
    bits, noise = rng.integers(2, size=(2, scheme.num_bits)) + 0.0, complex_normal(rng, 2, *GRID.shape)

    def loss():
        return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, demapper(mapper(bits) + noise, no=1.0)))

    with tf.GradientTape() as tape:
        before = loss()
    gradient, move = tape.gradient(before, codebook.coordinates), rng.normal(size=codebook.coordinates.shape)
    codebook.coordinates.assign_add(1e-7 * move)
    assert float(loss() - before) / 1e-7 == pytest.approx(np.sum(gradient * move), rel=1e-4)
    codebook.coordinates.assign_add(move)
    assert codebook.learned().mean_energy == pytest.approx(scheme.mean_energy) and codebook.learned() != scheme
    with pytest.raises(ValueError, match="other codewords"):
        so.IMMapper(codebook.learned(), constellation=codebook)
    with pytest.raises(ValueError, match="Use a TrainableCodebook"):
        so.IMMapper(scheme, constellation=so.TrainableConstellation())
