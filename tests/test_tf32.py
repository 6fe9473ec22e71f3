"""What a recent GPU does by default, emulated: the inputs of float32 matrix products keep 10 bits of mantissa."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.ops import gen_linalg_ops, gen_math_ops

import sionna_otfs as so
from sionna_otfs.core import layer
from tests.support import frames

SCHEME = so.IndexModulation(so.DelayDopplerGrid(16, 4), "none", modulation="256qam")
enable_tf32 = tf.config.experimental.enable_tensor_float_32_execution


def as_the_gpu_reads(x):
    x = tf.convert_to_tensor(x)
    if x.dtype == tf.complex64:
        return tf.complex(*(as_the_gpu_reads(part) for part in (tf.math.real(x), tf.math.imag(x))))
    if x.dtype == tf.float32 and tf.config.experimental.tensor_float_32_execution_enabled():
        steps = tf.bitwise.right_shift(tf.bitcast(x, tf.int32) + 2**12, 13)
        return tf.bitcast(tf.bitwise.left_shift(steps, 13), tf.float32)
    return x


@pytest.fixture
def gpu(monkeypatch):
    def product(multiply):
        return lambda a, b, *more, **options: multiply(as_the_gpu_reads(a), as_the_gpu_reads(b), *more, **options)

    for name in ("mat_mul", "batch_mat_mul_v2", "batch_mat_mul_v3"):
        monkeypatch.setattr(gen_math_ops, name, product(getattr(gen_math_ops, name)))
    einsum = gen_linalg_ops.einsum
    monkeypatch.setattr(gen_linalg_ops, "einsum", lambda inputs, *more: einsum([*map(as_the_gpu_reads, inputs)], *more))
    yield
    enable_tf32(False)


def test_results_do_not_depend_on_tf32(gpu, monkeypatch):
    sent = frames(SCHEME, 4, 1e-5)

    def llrs():
        detector = so.GenieDetector(SCHEME)
        enable_tf32(True)  # even after the layer was made
        return detector(sent.y, sent.h, no=sent.no, x=sent.x).numpy()

    expected = so.GenieDetector(SCHEME)(sent.y, sent.h, no=sent.no, x=sent.x).numpy()
    np.testing.assert_array_equal(llrs(), expected)
    monkeypatch.setattr(layer, "switch_off_tf32", lambda: None)
    assert np.abs(llrs() - expected).max() > 1  # so the emulation does reach the detector


@pytest.mark.parametrize(("capability", "count"), [((8, 6), 1), ((7, 5), 0), (None, 0)])
def test_only_a_gpu_with_tf32_is_told_and_only_once(capability, count, monkeypatch):
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: ["GPU:0"] * bool(capability))
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda _: {"compute_capability": capability})
    enable_tf32(True)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        so.IMMapper(SCHEME), so.IMDemapper(SCHEME)
    assert sum("switched TF32 off" in str(one.message) for one in told) == count
    assert not tf.config.experimental.tensor_float_32_execution_enabled()
