"""The base class of detectors, and the adapter that lets any callable stand in for one."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from ..channel.delay_doppler import symbol_taps
from ..channel.operator import operator_of, to_samples, to_units
from ..channel.prefix import check_prefix
from ..core.layer import Axes, has_antennas
from ..core.split import Split
from ..mapping.mapper import BitsLayer, Wanted
from ..mapping.scheme import Scheme
from .kinds import InChunks

LLR_LIMIT = 20.0  # where Sionna's decoders clip


class Detection(NamedTuple):
    """What a receiver gets from its detector."""

    llrs: tf.Tensor  # or hard decisions, if the receiver needs no LLRs
    unsolved: tf.Tensor | bool  # [batch]: true where the solver did not converge


class Attempt(NamedTuple):
    """One way to run a detector. A sweep compiles a later attempt only once an earlier one leaves a frame unsolved."""

    solver: Any = None  # in place of the detector's own
    num_frames: int = 1  # that a later attempt takes at once
    least_snr: float = 0.0  # of a frame that fails to decode, below which no other solver would do better


def has_argument(function: Callable[..., Any], name: str) -> bool:
    """For a detector that brings its own `call` and declares nothing."""
    return name in inspect.signature(function).parameters


class Detector(BitsLayer):
    """The interface of every detector: ``detector(y, h, no=no)``.

    A subclass defines `detect`. The base class checks the input, removes the pilot and makes hard decisions. Its
    methods `through_channel`, `matched_filter` and `demap` work with any waveform. `check_contract` tests a subclass.

    Parameters
    ----------
    scheme : The scheme.
    hard_out : Return bits in place of LLRs.
    chunk_size : Frames that a built-in detector works on at once. It changes speed and memory, not results. The
        default is 32 times as large on a GPU as on a CPU.
    constellation : A `TrainableConstellation` to use in place of Sionna's points.
    precision : ``"single"`` or ``"double"``.

    Attributes
    ----------
    has_floor : Whether it has an error floor, that is, makes errors even without a deep fade. Importance sampling
        allows for that.
    takes_priors : Set it in a subclass that can iterate with a decoder. `detect` then also gets ``prior=``, the
        decoder's LLRs, which are 0 or absent in the first pass. Its result includes them, as that of `demap` does.

    Input
    -----
    y : ``[batch, N, M]``, complex.
    h : ``[batch, grid.num_time_samples, P]``, complex. With a batch size of 1, all frames have the same channel.
    no : The noise variance, a scalar or ``[batch]``.

    Output
    ------
    ``[batch, scheme.num_bits]``: LLRs, log P(1)/P(0), or bits.

    With antennas, `y` is ``[batch, rx, N, M]``, `h` ``[batch, rx, tx, ...]`` and the output ``[batch, tx, ...]``.

    Examples
    --------
    A matched filter is all that one path of unit gain needs:

    >>> class Matched(so.Detector):
    ...     def detect(self, y, h, no):
    ...         return self.demap(self.matched_filter(y, h), no)
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4))
    >>> bits, bits_hat = so.Link(scheme, so.FixedPaths([1j], [0], [900]), Matched(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    _extra_config: tuple[str, ...] = ("chunk_size", "hard_out")
    has_floor = takes_priors = False
    needs_sent_frame = False  # `call` takes it as `x`
    reports_unsolved = False  # `call` takes `return_unsolved`
    return_details = False
    is_approximate = False  # it is known to fail on far more unknowns than equations
    decides_apart = False  # its hard decisions are not just the signs of its LLRs, so those need a second run

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """A subclass that replaces `call` may leave it to the arguments to declare what it takes."""
        super().__init_subclass__(**kwargs)
        for ability, argument in (("takes_priors", "prior"), ("reports_unsolved", "return_unsolved")):
            if "call" in vars(cls) and ability not in vars(cls):
                setattr(cls, ability, has_argument(cls.call, argument))

    def __init__(self, scheme: Scheme, *, hard_out: bool = False, chunk_size: int | None = None, **kwargs: Any) -> None:
        super().__init__(scheme, hard_out=hard_out, **kwargs)
        self.chunk_size = InChunks.checked("chunk_size", chunk_size)

    def detect(self, y: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """The LLRs, ``[batch, scheme.num_bits]``. `y` holds no pilot, and `h` and `no` have a row for each frame."""
        raise NotImplementedError(f"{type(self).__name__} must define detect(y, h, no).")

    def _filtered(self, x: tf.Tensor, h: tf.Tensor, adjoint: bool) -> tf.Tensor:
        grid, antennas = self.scheme.grid, tuple(h.shape[1:-2])
        channel = operator_of(grid, symbol_taps(grid, h), antennas or (1, 1))
        samples = to_samples(grid, Split.of(tf.reshape(x, [-1, math.prod(x.shape[1:-1]), x.shape[-1]])))
        frames = to_units(grid, channel.adjoint(samples) if adjoint else channel.apply(samples)).joined()
        return tf.reshape(frames, [-1, *(antennas[1:] if adjoint else antennas[:1]), *grid.shape])

    def through_channel(self, x: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
        """H x: what is received of the frames `x`, without noise."""
        return self._filtered(x, h, adjoint=False)

    def matched_filter(self, y: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
        """H^H y, of the shape of x."""
        return self._filtered(y, h, adjoint=True)

    def demap(self, z: tf.Tensor, variance: tf.Tensor, prior: tf.Tensor | None = None) -> tf.Tensor:
        """The LLRs of frames ``z = x + noise``. The noise's `variance` is ``[batch]``, or of the shape of `z`."""
        return self._demapped(z, variance, prior)

    def _check_channel(self, antennas: tuple[int, ...], num_taps: int) -> None:
        """Refuse an (rx, tx) or a number of taps that the detector cannot take."""

    def _attempts(self, antennas: tuple[int, ...], num_taps: int) -> list[Attempt]:
        """Together they give the result of one call."""
        return [Attempt()]

    def _attempts_with_decoder(self, antennas: tuple[int, ...], num_taps: int) -> list[Attempt]:
        """If it has a costly solver: a quick one, and then that one for the frames that fail to decode."""
        return []

    def _detection(self, y: tf.Tensor, h: tf.Tensor, wanted: Wanted, attempt: Attempt, **more: Any) -> Detection:
        """A receiver's call."""
        with self._giving(wanted):
            if self.reports_unsolved:
                return Detection(*self(y, h, return_unsolved=True, **more))
            return Detection(self(y, h, **more), False)

    def _stream_axes(self, h: tf.Tensor) -> Axes:
        """That of the streams of bits, if the checked taps `h` have axes for antennas."""
        count = len(self.scheme.streams(math.prod(h.shape[2:-2])))
        return [("transmit antennas", count)] if h.shape.rank > 3 else []

    def _checked(self, y: Any, h: Any, no: Any) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        grid = self.scheme.grid
        is_array = has_antennas(y, 3) or has_antennas(h, 4)
        y = self._frame("y", y, grid.shape, [("receive antennas", None)] * is_array)
        antennas = [("receive antennas", y.shape[1]), ("transmit antennas", None)] * is_array
        h = self._taps(h, grid.num_time_samples, y, antennas)
        check_prefix(grid, h.shape[-1])
        return y, h, self._noise(no, y)

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None, prior: tf.Tensor | None = None) -> Any:
        y, h, no = self._checked(y, h, no)
        if prior is not None and not self.takes_priors:
            raise ValueError(f"{type(self).__name__} takes no prior. Set takes_priors = True if its detect() does.")
        if self.scheme.pilot is not None:
            pilots = tf.zeros([tf.shape(y)[0], *h.shape[2:-2], 1, 1], self.cdtype) + self._pilots(h.shape[2:-2])
            y -= self.through_channel(pilots, h)
        llrs = self.detect(y, h, no, **({} if prior is None else {"prior": self._prior(prior, self._stream_axes(h))}))
        axes = [*self._stream_axes(h), ("LLRs", self.scheme.num_bits)]
        return self._output(self._tensor("what detect() returns", llrs, self.rdtype, axes))


class CallableDetector:
    """What a receiver asks of a `Detector`, read once from a function or a layer of another class."""

    needs_sent_frame = decides_apart = is_approximate = False

    def __init__(self, function: Any) -> None:
        self._function, call = function, getattr(function, "call", function)
        self.scheme: Scheme | None = getattr(function, "scheme", None)
        self.precision, self.constellation = (getattr(function, name, None) for name in ("precision", "constellation"))
        self.hard_out, self.has_floor, self.return_details = (
            bool(getattr(function, name, False)) for name in ("hard_out", "has_floor", "return_details")
        )
        self.takes_priors, self.reports_unsolved = (has_argument(call, name) for name in ("prior", "return_unsolved"))

    def _check_channel(self, antennas: tuple[int, ...], num_taps: int) -> None:
        """It finds out when it is called."""

    def _attempts(self, antennas: tuple[int, ...], num_taps: int) -> list[Attempt]:
        return [Attempt()]

    def _attempts_with_decoder(self, antennas: tuple[int, ...], num_taps: int) -> list[Attempt]:
        return []

    def _detection(self, y: tf.Tensor, h: tf.Tensor, wanted: Wanted, attempt: Attempt, **more: Any) -> Detection:
        if self.reports_unsolved:
            output, unsolved = self._function(y, h, return_unsolved=True, **more)
        else:
            output, unsolved = self._function(y, h, **more), False
        if wanted != "output" and self.hard_out:
            output = LLR_LIMIT * (2 * tf.cast(output, more["no"].dtype) - 1)
        return Detection(output, unsolved)


def as_detector(detector: Any) -> Detector | CallableDetector:
    """Refuses what cannot be called as ``detector(y, h, no=no)``."""
    if not callable(detector) or isinstance(detector, type):
        raise TypeError(f"detector must be a detector such as EPDetector(scheme), not {detector!r}.")
    return detector if isinstance(detector, Detector) else CallableDetector(detector)
