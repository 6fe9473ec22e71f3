import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.mapping import Demapper

import sionna_otfs as so
from sionna_otfs.mapping.alphabet import Likelihood, softmax
from sionna_otfs.mapping.index.patterns import PatternTable, PatternTrellis
from tests import reference
from tests.support import DOUBLE, complex_normal

ONE_SUBFRAME = [
    so.IndexModulation(so.DelayDopplerGrid(4, 2), "delay", 4, 2, 2, "qpsk"),
    so.IndexModulation(so.DelayDopplerGrid(2, 3), "doppler", 2, 3, 1, "16qam"),
    so.IndexModulation(so.DelayDopplerGrid(3, 2), "unit", 3, 2, 3, "bpsk"),
    so.IndexModulation(so.DelayDopplerGrid(4, 1), "dual", 4, 1, 2, "qpsk"),
    so.IndexModulation(so.DelayDopplerGrid(2, 1), "delay", 2, 1, 2, "16qam"),
]


def brute_force(scheme, rng, with_prior):
    messages = reference.all_messages(scheme.num_bits)
    candidates = so.IMMapper(scheme, **DOUBLE)(messages).numpy()
    y, no = 0.7 * complex_normal(rng, 1, *scheme.grid.shape), rng.uniform(0.3, 1, (1, *scheme.grid.shape))
    prior = rng.normal(size=(1, scheme.num_bits)) if with_prior else None
    scores = -(np.abs(y - candidates) ** 2 / no).sum(axis=(1, 2)) + (messages @ prior[0] if with_prior else 0)
    return messages, candidates, y, no, prior, scores


@pytest.mark.parametrize("scheme", ONE_SUBFRAME, ids=lambda scheme: scheme.kind)
@pytest.mark.parametrize("with_prior", [False, True])
def test_llrs_and_moments_equal_brute_force(scheme, with_prior, rng):
    messages, candidates, y, no, prior, scores = brute_force(scheme, rng, with_prior)
    for method in ("app", "maxlog"):
        demapper = so.IMDemapper(scheme, method, **DOUBLE)
        expected = reference.exact_llrs(messages, scores, method == "maxlog")
        np.testing.assert_allclose(demapper(y, no=no, prior=prior)[0], expected, atol=1e-9)

    subframes = demapper._subframes
    likelihood = Likelihood(*(subframes.to_blocks(field / no) for field in (2 * y.real, 2 * y.imag, 1)))
    codewords = demapper._codewords(demapper._points())
    moments = codewords.moments(likelihood, codewords.prior(tf.constant(prior)) if with_prior else None)
    weights = np.exp(scores) / np.exp(scores).sum()
    for moment, values in zip(moments, (candidates.real, candidates.imag, np.abs(candidates) ** 2)):
        np.testing.assert_allclose(subframes.to_frames(moment)[0], np.tensordot(weights, values, 1), atol=1e-9)


@pytest.mark.parametrize(("modulation", "width"), [("qpsk", 2), ("256qam", 8)])
def test_plain_otfs_equals_sionnas_demapper(modulation, width, rng):
    y = complex_normal(rng, 2, 3, 5)
    ours = so.IMDemapper(so.IndexModulation(so.DelayDopplerGrid(5, 3), "none", modulation=modulation), **DOUBLE)
    np.testing.assert_allclose(
        ours(y, no=0.02), Demapper("app", "qam", width, **DOUBLE)(y.reshape(2, -1), np.array(0.02)), atol=1e-5
    )


@pytest.mark.parametrize(("kind", "n", "k"), [("unit", 9, 4), ("dual", 7, 3), ("unit", 11, 1), ("unit", 6, 5)])
def test_trellis_agrees_with_the_table(kind, n, k, rng):
    scheme = so.IndexModulation(so.DelayDopplerGrid(n, 1), kind, n, 1, k)
    table, trellis = PatternTable(scheme), PatternTrellis(scheme)
    bits = tf.constant(reference.all_messages(scheme.num_index_bits), tf.int32)
    np.testing.assert_array_equal(trellis.slots(bits), table.slots(bits))
    blocks = tf.constant(3 * rng.normal(size=(2, n, 40)))
    np.testing.assert_allclose(trellis.activity(blocks), table.activity(blocks), atol=1e-9)
    scores = tf.constant(3 * rng.normal(size=(2, scheme.num_slots, n, 40)))
    for maxlog in (False, True):
        ours, expected = (softmax(patterns.slot_posterior(scores, None, maxlog), 2) for patterns in (trellis, table))
        np.testing.assert_allclose(ours, expected, atol=1e-9)
    # Most of these subframes favour a pattern that is not legal, or is not the k strongest blocks.
    ours, expected = (patterns.index_llrs(scores, None, True).numpy() for patterns in (trellis, table))
    np.testing.assert_array_equal(ours > 0, expected > 0)
