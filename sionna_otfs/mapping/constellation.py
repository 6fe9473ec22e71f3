"""Constellation points, fixed or trainable."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import mapping

from ..core.layer import Layer, register
from ..core.values import instance
from . import combinations
from .modulations import (
    CROSS,
    Modulation,
    bits_per_symbol,
    checked_modulation,
    cross,
    gray_places,
    is_square,
    name_of,
    ring,
)
from .posterior import SubframePosterior, Subframes
from .scheme import SCHEME, IndexModulation


def standard_points(modulation: Modulation) -> np.ndarray:
    """Points of unit mean energy, in the order of their labels. BPSK and square QAM are Sionna's."""
    if not isinstance(modulation, str):
        return np.array(modulation) @ [1, 1j]
    if modulation in CROSS:
        return cross(bits_per_symbol(modulation))
    if not is_square(modulation):
        return ring(2 ** bits_per_symbol(modulation))
    if modulation == "bpsk":
        return mapping.pam(1, precision="double").astype(complex)
    return mapping.qam(bits_per_symbol(modulation), precision="double")


def min_distance(points: np.ndarray) -> float:
    """The least squared distance between two of `points`."""
    distances = np.abs(points.ravel()[:, None] - points.ravel()) ** 2
    return float(distances[distances > 0].min())


def _second_mode(modulation: Modulation) -> np.ndarray:
    """As many points again, around the first and no closer to any point than those are to each other."""
    first = standard_points(modulation)
    if not is_square(modulation) and modulation not in CROSS:
        gap = np.sqrt(min_distance(first))
        return ring(first.size) * max(np.abs(first).max() + gap, gap / (2 * np.sin(np.pi / first.size)))
    if first.size == 2:
        return 1j * np.sqrt(3) * first
    if first.size == 4:
        return (1 + np.sqrt(3)) / np.sqrt(2) * np.array([1, 1j, -1j, -1])
    step = np.abs(first.real).min()
    side = math.ceil(np.sqrt(first.size))
    axis = np.arange(1 - 2 * side, 2 * side, 2)
    outer = np.ravel(axis[:, None] + 1j * axis)
    outer = outer[~np.isin(outer, np.round(first / step))]
    energy = outer.real**2 + outer.imag**2
    quadrant = (outer.real > 0) & (outer.imag > 0)
    nearest = outer[quadrant][np.argsort(energy[quadrant], kind="stable")[: first.size // 4]]
    rim = np.concatenate([nearest * phase for phase in (1, 1j, -1, -1j)])
    rim = rim[np.lexsort((np.abs(rim), np.round(np.angle(rim), 9)))]
    return step * rim[gray_places(first.size)]  # Gray labels along the ring


def scheme_points(scheme: IndexModulation) -> np.ndarray:
    """``[mode, label]``: one constellation, or the two of dual mode, with unit mean energy together."""
    first = standard_points(scheme.modulation)
    if scheme.kind != "dual":
        return first[None]
    second = _second_mode(scheme.modulation)
    share = scheme.num_active / scheme.num_blocks
    return np.stack([first, second]) / np.sqrt(share + (1 - share) * np.mean(np.abs(second) ** 2))


def frame_energies(scheme: IndexModulation) -> tuple[float, float]:
    """A frame's energy averaged over all messages, pilot included: on the grid, and as sent with prefixes."""
    grid = scheme.grid
    selected, other = [*np.mean(np.abs(scheme_points(scheme)) ** 2, axis=1), 0.0][:2]
    rates = combinations.activity_rates(scheme.num_blocks, scheme.num_active)
    energy = np.abs(scheme.pilot_frame().ravel()) ** 2
    energy[scheme.unit_indices()] += (rates * selected + (1 - rates) * other)[:, None]
    by_sample = energy.reshape(grid.shape).mean(axis=0)
    if not grid.waveform.keeps_delay_bins:
        by_sample[:] = by_sample.mean()
    prefix = by_sample[np.arange(-grid.num_leading_samples, 0) % grid.num_delay_bins].sum()
    return float(energy.sum()), float(energy.sum() + prefix * (grid.num_units // grid.period))


@register
class TrainableConstellation(Layer):
    """Points that start as Sionna's and are learned, always centred and of unit mean energy.

    Pass one instance as `constellation` to the mapper and to the demapper or detector. `OTFSLink` takes
    it from its detector. Its `points` are the current ones.

    Parameters
    ----------
    modulation : The starting points, given as in `IndexModulation`.

    Examples
    --------
    >>> points = so.TrainableConstellation("qpsk")
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4))
    >>> mapper, detector = so.IMMapper(scheme, constellation=points), so.EPDetector(scheme, constellation=points)
    >>> len(mapper.trainable_weights), mapper.trainable_weights[0] is detector.trainable_weights[0]
    (1, True)
    """

    def __init__(self, modulation: Any = SCHEME.modulation, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self.modulation = checked_modulation(modulation)
        start = standard_points(self.modulation)
        self.coordinates = self.add_weight(shape=(2, start.size), initializer=keras.initializers.Zeros())
        self.coordinates.assign(np.stack([start.real, start.imag]))

    @property
    def points(self) -> tf.Tensor:
        """``[2^bits]``, complex, in the order of their labels."""
        centred = self.coordinates.value - tf.reduce_mean(self.coordinates.value, axis=1, keepdims=True)
        scaled = centred * tf.math.rsqrt(2 * tf.reduce_mean(tf.square(centred)))
        return tf.complex(scaled[0], scaled[1])


class SchemeLayer(Layer):
    """A layer that works on the frames of a scheme, with its standard points or learned ones."""

    def __init__(
        self, scheme: IndexModulation, *, constellation: TrainableConstellation | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.scheme: IndexModulation = instance("scheme", scheme, IndexModulation)
        self.constellation = constellation
        self._standard_points, self._subframes = scheme_points(scheme), Subframes(scheme)
        if constellation is None:
            return
        instance("constellation", constellation, TrainableConstellation)
        if scheme.kind == "dual":
            raise ValueError("Dual mode has two fixed constellations. Leave out `constellation`.")
        if constellation.modulation != scheme.modulation:
            raise ValueError(
                f"The constellation is {name_of(constellation.modulation)!r} and the scheme "
                f"{name_of(scheme.modulation)!r}. Give both the same modulation."
            )

    def get_config(self) -> dict[str, Any]:
        """A constellation is left for Keras to serialise. Only then does it stay shared after loading."""
        return super().get_config() | {"constellation": self.constellation}

    def _pilots(self, antennas: Any) -> tf.Tensor:
        """The pilot's frame, or that of each transmit antenna if `antennas` holds their number."""
        frames = self.scheme.pilot_frames(math.prod(antennas))
        return tf.constant(frames if len(antennas) else frames[0], self.cdtype)

    def _posterior(self, points: tf.Tensor, subframes: Subframes | None = None) -> SubframePosterior:
        standard = self._standard_points if self.constellation is None and is_square(self.scheme.modulation) else None
        return SubframePosterior(subframes or self._subframes, points, standard)

    def _points(self) -> tf.Tensor:
        """``[mode, label]``."""
        if self.constellation is None:
            return tf.constant(self._standard_points, self.cdtype)
        return tf.cast(self.constellation.points, self.cdtype)[None]
