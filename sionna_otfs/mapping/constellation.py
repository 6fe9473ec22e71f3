"""Points and codewords, fixed or trainable, and the base of the layers that use them."""

import math
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from ..core.layer import Layer, register
from ..core.values import instance
from .codebook import CodebookScheme, UserSchemes
from .codewords import Codewords, ListedCodewords, OwnCodewords, Subframes, UserCodewords, subframes_of
from .index.codewords import IndexCodewords
from .index.scheme import SCHEME, IndexModulation
from .modulations import checked_modulation, is_square, name_of, standard_points
from .scheme import Scheme


@register
class TrainableConstellation(Layer):
    """A constellation whose points are learned. They always have a mean of 0 and a mean energy of 1.

    Pass one instance as `constellation` to the mapper and to the demapper or detector. `Link` takes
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

    def _table(self) -> tf.Tensor:
        return self.points[None]

    def _check(self, scheme: Scheme) -> None:
        if not isinstance(scheme, IndexModulation):
            raise ValueError(f"A {type(scheme).__name__} has no constellation. Use a TrainableCodebook.")
        if scheme.kind == "dual":
            raise ValueError("Dual mode has two fixed constellations. Leave out `constellation`.")
        if self.modulation != scheme.modulation:
            raise ValueError(
                f"The constellation is {name_of(self.modulation)!r} and the scheme "
                f"{name_of(scheme.modulation)!r}. Give both the same modulation."
            )


@register
class TrainableCodebook(Layer):
    """Codewords that start as those of a scheme and are learned. They always keep its mean energy.

    Pass one instance as `constellation`, as with `TrainableConstellation`. Its `codewords` are the current ones.

    Parameters
    ----------
    scheme : A `CodebookScheme`. To start from another scheme, make a `CodebookScheme` from its ``codebook()``.

    Examples
    --------
    >>> deim = so.IndexModulation(so.DelayDopplerGrid(8, 4))
    >>> scheme = so.CodebookScheme(deim.grid, deim.codebook())
    >>> codebook = so.TrainableCodebook(scheme)
    >>> link = so.Link(scheme, so.RandomPaths(max_delay=1e-5), so.EPDetector(scheme, constellation=codebook))
    >>> tuple(link.trainable_weights[0].shape), round(codebook.learned().mean_energy, 6)
    ((2, 1024, 4, 4), 0.25)
    """

    def __init__(self, scheme: CodebookScheme, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self.scheme: CodebookScheme = instance("scheme", scheme, CodebookScheme)
        start = np.stack([scheme.codewords.real, scheme.codewords.imag])
        self.coordinates = self.add_weight(shape=start.shape, initializer=keras.initializers.Zeros())
        self.coordinates.assign(start)

    @property
    def codewords(self) -> tf.Tensor:
        """Complex, with the shape of the scheme's."""
        energy = 2 * tf.reduce_mean(tf.square(self.coordinates.value))
        scaled = self.coordinates.value * tf.math.rsqrt(energy / self.scheme.mean_energy)
        return tf.complex(scaled[0], scaled[1])

    def learned(self) -> CodebookScheme:
        """The scheme with the current codewords, to save or to sweep."""
        return replace(self.scheme, codewords=self.codewords.numpy())

    def _table(self) -> tf.Tensor:
        return tf.reshape(self.codewords, [len(self.scheme.codewords), -1])

    def _check(self, scheme: Scheme) -> None:
        if not (isinstance(scheme, CodebookScheme) and np.array_equal(scheme.codewords, self.scheme.codewords)):
            raise ValueError("The TrainableCodebook was made for other codewords. Give both the same CodebookScheme.")


Trainable = TrainableConstellation | TrainableCodebook


class SchemeLayer(Layer):
    """A layer that works on the frames of a scheme, with its own points or codewords, or with learned ones."""

    def __init__(self, scheme: Scheme, *, constellation: Trainable | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scheme: Scheme = instance("scheme", scheme, Scheme)
        self.constellation = constellation
        if isinstance(scheme, IndexModulation):
            self._standard_points = scheme.points()
        elif isinstance(scheme, UserSchemes):
            self._standard_points = np.stack([one._sample[1] for one in scheme.schemes])
        else:
            self._standard_points = scheme._sample[1][: None if scheme.has_codebook else 1]
        if constellation is not None:
            if not isinstance(constellation, Trainable):
                raise TypeError(
                    "constellation must be a sionna_otfs.TrainableConstellation or TrainableCodebook, "
                    f"not a {type(constellation).__name__}."
                )
            constellation._check(scheme)

    def get_config(self) -> dict[str, Any]:
        """A constellation is left for Keras to serialise. Only then does it stay shared after loading."""
        return super().get_config() | {"constellation": self.constellation}

    def _pilots(self, antennas: Any) -> tf.Tensor:
        """The pilot's frame, or that of each transmit antenna if `antennas` holds their number."""
        frames = self.scheme.pilot_frames(math.prod(antennas))
        return tf.constant(frames if len(antennas) else frames[0], self.cdtype)

    @property
    def _subframes(self) -> Subframes:
        return subframes_of(self.scheme)

    def _codewords(self, points: tf.Tensor, subframes: Subframes | None = None) -> Codewords:
        scheme, subframes = self.scheme, subframes or self._subframes
        if isinstance(scheme, UserSchemes):
            return UserCodewords(subframes, points)
        if isinstance(scheme, IndexModulation):
            is_standard = self.constellation is None and is_square(scheme.modulation)
            return IndexCodewords(subframes, points, self._standard_points if is_standard else None)
        return (OwnCodewords if scheme.has_posterior else ListedCodewords)(subframes, points)

    def _points(self) -> tf.Tensor:
        """``[mode, label]`` for index modulation, and otherwise ``[codeword, unit]``."""
        if self.constellation is None:
            return tf.constant(self._standard_points, self.cdtype)
        return tf.cast(self.constellation._table(), self.cdtype)
