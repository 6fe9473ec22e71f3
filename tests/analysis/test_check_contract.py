"""The contract finds the faults that it names."""

from dataclasses import dataclass

import numpy as np
import pytest
import tensorflow as tf

import sionna_otfs as so

SCHEME = so.IndexModulation(so.DelayDopplerGrid(8, 4, prefix_length=1))
PILOTED = so.IndexModulation(SCHEME.grid, pilot=so.EmbeddedPilot())


def waveform(forth, back, keeps=False):
    members = {"to_samples": lambda _, grid, x: forth(x), "to_units": lambda _, grid, s: back(s)}
    return type("Mine", (so.Waveform,), members | {"keeps_delay_bins": keeps})()


def detector(detect):
    return type("Mine", (so.Detector,), {"detect": detect})(SCHEME)


def flipped(x):
    return tf.reverse(x, [-1])


class Forgetful(so.Detector):
    def __init__(self, scheme):
        super().__init__(scheme)

    def detect(self, y, h, no):
        return self.demap(y, no + 1)


class Sure(so.Estimator):
    def estimate(self, y, no):
        return tf.reduce_mean(self.read_pilot(y), axis=2)[:, None], 0.0


class Drawing(so.Channel):
    max_delay = 1e-6

    def __init__(self, delay=0.0, **kwargs):
        super().__init__(**kwargs)
        self.delay = delay

    def call(self, batch_size):
        ones = tf.ones([batch_size, 1])
        return so.Paths(tf.complex(ones, ones), self.delay * ones, ones * (self.delay or np.random.random()))  # noqa: NPY002


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (lambda: waveform(lambda x: 2 * x, lambda s: s / 2), "not unitary"),
        (lambda: waveform(lambda x: 1j * x, lambda s: 1j * s), "not its inverse"),
        (lambda: waveform(flipped, flipped, keeps=True), "keeps_delay_bins is not true"),
        (lambda: waveform(tf.math.conj, tf.math.conj), "not linear"),
        (lambda: detector(lambda self, y, h, no: self.demap(y, tf.reduce_mean(no) + 0 * no)), "no batch axis"),
        (lambda: detector(lambda self, y, h, no: self.demap(y / h[:, :1, :1], no)), "not finite with no signal"),
        (lambda: detector(lambda self, y, h, no: -self.demap(y, no + 1)), r"log P\(1\)/P\(0\)"),
        (lambda: Forgetful(SCHEME), r"Pass \*\*kwargs"),
        (lambda: Sure(PILOTED, 2), "Its err_var is 0"),
        (Drawing, "cannot seed it"),
        (lambda: Drawing(2e-6), "its max_delay is 1e-06"),
    ],
)
def test_a_fault_is_named(make, fault):
    with pytest.raises(AssertionError, match=fault):
        so.check_contract(make())


def test_a_waveform_that_would_lose_its_parameters_is_refused():
    class Loose(so.OTFS):
        def __init__(self, angle):
            self.angle = angle

    @dataclass(frozen=True)
    class Kept(so.OTFS):
        angle: int = 0

    with pytest.raises(TypeError, match="angle would be lost"):
        so.DelayDopplerGrid(waveform=Loose(1))
    grid = so.DelayDopplerGrid(waveform=Kept(3))
    assert so.DelayDopplerGrid.from_config(grid.get_config()) == grid
