import numpy as np
import pytest

import sionna_otfs as so
from tests import reference
from tests.support import DOUBLE, SMALL, VECTORS, frames, vector

DETECTORS = {"mljsapd": so.MLJSAPD, "cmpd": so.CMPD, "mp": so.MPDetector}
DETAILED = {"hard_out": True, "return_details": True, **DOUBLE}


@pytest.mark.parametrize("name", VECTORS)
@pytest.mark.parametrize("algorithm", ["mljsapd", "cmpd"])
def test_reference_vectors(name, algorithm):
    data = vector(name)
    bits, details = DETECTORS[algorithm](data.scheme, **DETAILED)(data.y, data.h, no=data.no)
    np.testing.assert_array_equal(bits, getattr(data, f"{algorithm}_bits"))
    np.testing.assert_allclose(details.posterior, getattr(data, f"{algorithm}_posterior"), atol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "shape", "arguments", "options"),
    [
        ("mljsapd", (10, 6), ("delay", 5, 3, 2, "qpsk"), {"activity_rule": "sum", "damping": 0.7}),
        ("mljsapd", (3, 7), ("doppler", 3, 7, 3, "16qam"), {"num_iter": 6, "threshold": 0.2}),
        ("mljsapd", (6, 2), ("unit", 6, 2, 6, "bpsk"), {}),  # 512 patterns: no table
        ("cmpd", (6, 5), ("delay", 3, 5, 2, "bpsk"), {"damping": 1.0}),
        ("mp", (5, 3), ("none", 1, 1, 1, "qpsk"), {}),
    ],
)
def test_agrees_with_the_literal_algorithms(algorithm, shape, arguments, options):
    scheme = so.IndexModulation(so.DelayDopplerGrid(*shape), *arguments)
    sent = frames(scheme, 6, np.geomspace(0.01, 0.5, 6), **DOUBLE)
    bits, details = DETECTORS[algorithm](scheme, **options, **DETAILED)(sent.y, sent.h, no=sent.no)
    literal = {"rule" if key == "activity_rule" else key: value for key, value in options.items()}
    for frame in range(6):
        matrix = reference.equation_7(scheme.grid, *(field[frame] for field in sent.paths), 9)
        expected = reference.message_passing(scheme, algorithm, sent.y[frame], matrix, sent.no[frame], **literal)
        np.testing.assert_array_equal(bits[frame], expected[0])
        np.testing.assert_allclose(details.posterior[frame], expected[1], atol=1e-6)
        assert details.num_iter[frame] == expected[2]
    assert len(set(details.num_iter.numpy())) > 1 or scheme.modulation == "16qam"
    active = np.abs(sent.x.reshape(6, -1)[0, scheme.unit_indices()[..., 0]]) > 0
    np.testing.assert_array_equal(details.block_activity[0] > 0.5, active)


@pytest.mark.parametrize("m", [16, 4])
def test_the_strongest_edges_with_the_rest_as_noise(m):
    """Against the literal algorithm on a thinned H. With M = 4, taps alias and only empty edges go."""
    scheme = so.IndexModulation(so.DelayDopplerGrid(m, 8), num_active=2)
    model = (
        so.FixedPaths([0.8, 0.6j], np.array([0, 4]) / scheme.grid.bandwidth, [700, -400], **DOUBLE) if m == 4 else None
    )
    sent = frames(scheme, 2, 0.1, model, **DOUBLE)
    _, details = so.CMPD(scheme, max_edges=12, **DETAILED)(sent.y, sent.h, no=0.1)
    doppler, delay = np.divmod(np.arange(8 * m), m)
    pair = (doppler[:, None] - doppler) % 8 * m + (delay[:, None] - delay) % m
    for frame in range(2):
        matrix = reference.equation_7(scheme.grid, *(field[frame] for field in sent.paths), 9)
        energies = np.bincount(pair.ravel(), np.abs(matrix.ravel()) ** 2) / (8 * m)
        kept = matrix * np.isin(pair, np.argsort(-energies)[:12])
        expected = reference.message_passing(scheme, "cmpd", sent.y[frame], kept, 0.1, rest=matrix - kept)[1]
        np.testing.assert_allclose(details.posterior[frame], expected, atol=1e-6)


def test_schemes_that_message_passing_cannot_take():
    with pytest.raises(ValueError, match="Use EPDetector"):
        so.CMPD(so.IndexModulation(SMALL, "dual"))
    with pytest.raises(ValueError, match=r"plain OTFS.*CMPD"):
        so.MPDetector(so.IndexModulation(SMALL))


def test_bad_detector_inputs():
    scheme = so.IndexModulation(SMALL)
    detector, sent = so.MLJSAPD(scheme), frames(scheme, 2, 0.1)
    for y, h, no, message in [
        (sent.y.swapaxes(1, 2), sent.h, 0.1, "y of shape.*swapped"),
        (sent.y, sent.h.swapaxes(1, 2), 0.1, "h of shape.*swapped"),
        (sent.y, np.tile(sent.h, 2), 0.1, "too short for 18 taps"),
        (sent.y, np.tile(sent.h, (2, 1, 1)), 0.1, "4 channels for 2 frames"),
        (sent.y, sent.h, None, "pass no="),
    ]:
        with pytest.raises(ValueError, match=message):
            detector(y, h, no=no)
    with pytest.raises(ValueError, match="num_iters"):
        so.MLJSAPD(scheme, num_iters=3)


def test_a_rule_for_blocks_of_one_unit_earns_a_warning():
    with pytest.warns(UserWarning, match="activity_rule is ignored"):
        so.load_scenario({"scheme": {"kind": "unit"}, "detector": {"activity_rule": "sum"}})
