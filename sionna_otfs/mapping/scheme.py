"""The base class of schemes: a set of codewords for a subframe, and the subframes' places in a frame."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..core.grid import DelayDopplerGrid
from ..core.values import Value, choice, instance, integer
from . import distances
from .modulations import label_bits

SNR_DEFINITIONS = {"symbol": "1/N0", "average": "Average SNR per grid unit", "ebno": "Eb/N0"}
# Listing a codebook and its distances takes about a second at either limit.
MAX_CODEBOOK_BITS, MAX_CODEBOOK_VALUES = 14, 2**22
_JOINT_WORDS, _JOINT_WORDS_A_UNIT = 4096, 1024  # weighing that many takes about as long as the rest of EP
_OVERLOAD = 3  # bits a unit and receive antenna. EP resolves QPSK on 3 x 2, and not on 2 x 1
_SAMPLE = 2**14  # random codewords that represent a larger set. They give its energy to about 0.01 dB
_FLIPPED = 256  # codewords of that sample whose bits are flipped one by one


@dataclass(frozen=True)
class Pilot(Value):
    """What a scheme, an estimator and a link ask of a pilot."""

    is_superimposed: ClassVar[bool] = False

    def _taken(self, scheme: "Scheme") -> np.ndarray:
        """``[N, M]``: the units that the data must leave empty."""
        return np.zeros(scheme.grid.shape, bool)

    def _readings(self, scheme: "Scheme") -> np.ndarray:
        """``[N, M]``: the received units that the pilot reaches and the data hardly does."""
        return self._taken(scheme)

    def _energy(self, scheme: "Scheme") -> float:
        """On one antenna, where an active symbol has 1."""
        raise NotImplementedError

    def _sent(self, scheme: "Scheme", num_tx: int) -> np.ndarray:
        """``[tx, N, M]``, each with an energy of 1."""
        raise NotImplementedError

    def _resolved(self, scheme: "Scheme") -> dict[str, Any]:
        """The values that its parameters take in this scheme, where they are computed."""
        return {}

    def _is_one_impulse(self, grid: DelayDopplerGrid) -> bool:
        """Whether it is a single impulse in each symbol, behind which any estimator can read the taps."""
        return False

    def check_taps(self, grid: DelayDopplerGrid, num_taps: int, num_tx: int = 1) -> None:
        """Refuse a channel whose taps, from this many transmit antennas, the pilot cannot tell apart."""

    def _doppler_warning(self, scheme: "Scheme", max_doppler: float) -> str | None:
        """If it cannot follow this shift, in hertz."""
        return None

    def _suited(self, scheme: "Scheme", link: Any) -> "Pilot":
        """With the defaults that suit these `Conditions`."""
        return self


@dataclass(frozen=True)
class Scheme(Value):
    """The base of all schemes. A frame is cut into subframes, and each carries one of 2^p codewords.

    A subclass is a frozen dataclass that defines `subframe_shape`, `num_bits_per_subframe` and `encode`. That is enough
    for up to 14 bits per subframe, because the detectors then compute the probability of every codeword. For more
    bits, or for more speed, define `posterior` too. `check_contract` tests a subclass.

    If it sets `num_tx` above 1, a subframe spans that many transmit antennas, and each codeword has an axis for them
    ahead of Doppler and delay.

    Parameters
    ----------
    grid : The frame geometry.
    pilot : An `EmbeddedPilot`, `SuperimposedPilot` or `CombPilot`. The subframes keep clear of it and of zero padding.
    interleaved : Spread each subframe's delay bins evenly over the frame. With OFDM those are subcarriers.

    Examples
    --------
    Two bits choose which of four delay bins holds a pulse:

    >>> class Pulse(so.Scheme):
    ...     subframe_shape, num_bits_per_subframe = (1, 4), 2
    ...
    ...     def encode(self, bits):
    ...         return np.eye(4)[bits @ [2, 1], None]
    >>> scheme = Pulse(so.DelayDopplerGrid(8, 4))
    >>> scheme.num_bits, scheme.bits_per_unit, scheme.mean_energy, scheme.min_squared_distance
    (16, 0.5, 0.25, 2.0)
    """

    grid: DelayDopplerGrid
    _: KW_ONLY
    pilot: Pilot | None = None
    interleaved: bool = False

    num_tx = 1  # the transmit antennas that a subframe spans

    @property
    def subframe_shape(self) -> tuple[int, int]:
        """The Doppler bins and the delay bins of a subframe. Each must divide the grid's."""
        raise NotImplementedError(f"{type(self).__name__} must define subframe_shape.")

    @property
    def num_bits_per_subframe(self) -> int:
        """p, the number of bits that one subframe carries."""
        raise NotImplementedError(f"{type(self).__name__} must define num_bits_per_subframe.")

    def encode(self, bits: Any) -> Any:
        """From integer ``bits[subframe, p]`` to their codewords, ``[subframe, Doppler, delay]``.

        For up to 14 bits it may use NumPy. With more bits it is compiled by XLA, so it must use TensorFlow operations.
        """
        raise NotImplementedError(f"{type(self).__name__} must define encode(bits).")

    def posterior(self, z: Any, variance: Any, prior: Any) -> tuple[Any, Any, Any]:
        """Optional: the posterior of each subframe, observed in Gaussian noise. It must use TensorFlow operations.

        Parameters
        ----------
        z : ``[subframe, Doppler, delay, 2]``: the real and the imaginary component of each unit, plus noise.
        variance : The variance of that noise, with the same shape. The noise of the components is independent.
        prior : ``[subframe, p]``: each bit's LLR before the observation, log P(1)/P(0).

        Returns
        -------
        mean, variance : The posterior mean and variance of each component, with the shape and dtype of `z`.
        llrs : ``[subframe, p]``, with the prior included.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define posterior(), so the detectors compute it.")

    @property
    def has_posterior(self) -> bool:
        """Whether the class defines `posterior`."""
        return type(self).posterior is not Scheme.posterior

    def __post_init__(self) -> None:
        instance("grid", self.grid, DelayDopplerGrid)
        integer("num_bits_per_subframe", self.num_bits_per_subframe)
        integer("num_tx", self.num_tx, 1, 64)
        self._check_codewords()
        if not isinstance(self.interleaved, bool):
            raise TypeError(f"interleaved must be True or False, not {self.interleaved!r}.")
        for axis, size, whole in zip(("doppler", "delay"), self.subframe_shape, self.grid.shape, strict=True):
            if whole % integer(f"A subframe's count of {axis} bins", size):
                divisors = ", ".join(str(d) for d in range(1, min(whole, 64) + 1) if whole % d == 0)
                raise ValueError(
                    f"subframe_{axis}_bins={size} does not divide the grid's num_{axis}_bins={whole}. "
                    f"Use a divisor, such as {divisors}, or the kind 'none' if you want no index modulation."
                )
        if not isinstance(self.pilot, Pilot | None):
            raise TypeError(
                f"pilot must be a sionna_otfs.EmbeddedPilot, SuperimposedPilot or CombPilot, not {self.pilot!r}."
            )
        if not self.num_subframes:
            raise ValueError(
                f"No subframe of {self.subframe_shape[1]} delay bins fits beside the pilot, its guard and any zero "
                f"padding, which take {np.sum(~self._free)} of {self.grid.num_units} units. Use more delay bins, or a "
                "shorter guard."
            )

    def _check_codewords(self) -> None:
        if not self.has_posterior:
            self.require_codebook("A scheme without a posterior of its own", "Define posterior()")

    @property
    def min_tx(self) -> int:
        """The fewest transmit antennas that a channel may have."""
        return self.num_tx

    def streams(self, num_tx: int) -> list["Scheme"]:
        """The scheme of each stream of bits, if the channel has this many transmit antennas."""
        if num_tx % self.num_tx:
            raise ValueError(
                f"The scheme spans {self.num_tx} transmit antennas, and the channel has {num_tx}. Give the channel "
                f"{self.num_tx}, or that many for each user."
            )
        return [self] * (num_tx // self.num_tx)

    def check_antennas(self, num_tx: int, num_users: int) -> None:
        """Refuse a channel whose transmit antennas and users do not suit the scheme."""
        self.streams(num_tx)
        if num_tx // num_users % self.num_tx:
            raise ValueError(
                f"The scheme spans {self.num_tx} transmit antennas, and each of the channel's {num_users} users has "
                f"{num_tx // num_users}. Use num_tx={self.num_tx * num_users}, or fewer users."
            )

    # The codewords

    @property
    def codeword_shape(self) -> tuple[int, ...]:
        """`subframe_shape`, behind `num_tx` if that is above 1."""
        return (self.num_tx, *self.subframe_shape) if self.num_tx > 1 else tuple(self.subframe_shape)

    @property
    def has_codebook(self) -> bool:
        """Whether the codewords are few enough to list."""
        bits = self.num_bits_per_subframe
        return bits <= MAX_CODEBOOK_BITS and 2**bits * math.prod(self.codeword_shape) <= MAX_CODEBOOK_VALUES

    def require_codebook(self, who: str, advice: str) -> None:
        """Raise a `ValueError` if there are too many codewords to list. `who` names the caller in the message."""
        if not self.has_codebook:
            raise ValueError(
                f"{who} takes up to 2^{MAX_CODEBOOK_BITS} codewords with {MAX_CODEBOOK_VALUES:,} values in all, not "
                f"2^{self.num_bits_per_subframe} of {math.prod(self.codeword_shape)} units each. {advice}."
            )

    def codebook(self) -> np.ndarray:
        """``[2^p, Doppler, delay]``: row i is the codeword of the bits of i, most significant first."""
        self.require_codebook("codebook()", "Call encode() on the bits that you need")
        return self._sample[1].reshape(-1, *self.codeword_shape)

    def _flat(self, bits: np.ndarray) -> np.ndarray:
        """``[subframe, unit]``: what `encode` returns, checked."""
        words, name = np.asarray(self._encoded(bits.astype(np.int32)), complex), f"{type(self).__name__}.encode()"
        if words.shape != (wanted := (len(bits), *self.codeword_shape)):
            axes = "tx, Doppler, delay" if self.num_tx > 1 else "Doppler, delay"
            raise ValueError(f"{name} must return [subframe, {axes}], here {wanted}, and not {words.shape}.")
        return words.reshape(len(bits), -1)

    def _encoded(self, bits: np.ndarray) -> Any:
        """A user's `encode` runs eagerly even while a link is being traced."""
        import tensorflow as tf

        with tf.init_scope():
            return np.asarray(self.encode(bits if self.has_codebook else tf.constant(bits)))

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Bits and their flat codewords: all in order, or some at random from a larger set."""
        width, count = self.num_bits_per_subframe, min(_SAMPLE, MAX_CODEBOOK_VALUES // math.prod(self.codeword_shape))
        bits = label_bits(width) if self.has_codebook else np.random.default_rng(0).integers(2, size=(count, width))
        words = self._flat(bits)
        distances.check_codewords(words, are_all=self.has_codebook)
        words.flags.writeable = False
        return bits, words

    @cached_property
    def _flips(self) -> np.ndarray:
        """``[bit, codeword, unit]``: the energy by which each unit changes when one bit is flipped."""
        chosen = np.random.default_rng(0).permutation(len(self._sample[0]))[:_FLIPPED]
        bits, words = (x[chosen] for x in self._sample)
        return np.stack([abs(self._flat(bits ^ flip) - words) ** 2 for flip in np.eye(bits.shape[1], dtype=int)])

    def unit_energies(self) -> np.ndarray:
        """``[Doppler, delay]``: each unit's energy, averaged over the codewords, or over a sample of a large set."""
        return np.mean(abs(self._sample[1]) ** 2, axis=0).reshape(self.codeword_shape)

    @cached_property
    def mean_energy(self) -> float:
        """The mean energy of a unit in a subframe, on one antenna."""
        return float(self.unit_energies().mean())

    @property
    def bits_per_unit(self) -> float:
        """The bits per unit of a subframe. `spectral_efficiency` also counts the units outside the subframes."""
        return self.num_bits_per_subframe / self.num_subframe_units

    @cached_property
    def min_squared_distance(self) -> float:
        """The minimum squared Euclidean distance between two codewords.

        If there are too many codewords to list, only a sample of the pairs that differ in one bit is compared.
        """
        return distances.least(self._sample[1]) if self.has_codebook else float(self._flips.sum(axis=2).min())

    @property
    def knows_distance(self) -> bool:
        """Whether `min_squared_distance` is the least over all pairs, and not only a bound on that."""
        return self.has_codebook

    @property
    def num_bits_per_symbol(self) -> int:
        """The bits per symbol of a QAM with the same minimum distance and energy. Receivers' defaults depend on it."""
        return distances.equivalent_bits(self._sample[1], self.min_squared_distance)

    @property
    def _symbols(self) -> tuple[int, float]:
        """The size and the least squared distance of a constellation with about the units' error rate."""
        return 2**self.num_bits_per_symbol, self.min_squared_distance

    @cached_property
    def _is_index_bit(self) -> np.ndarray:
        is_active = self._sample[1] != 0  # a space-time code repeats its symbols on all antennas, and has no index
        return distances.changes_several_units(self._flips) & (self.num_tx == 1 or (is_active != is_active[0]).any())

    @cached_property
    def _moves_blocks(self) -> bool:
        """Whether the index bits choose among empty blocks of several units."""
        return distances.moves_blocks(self._sample[1])

    @property
    def num_index_bits_per_subframe(self) -> int:
        """p1: the bits that change several units at once. The others are symbol bits."""
        return int(self._is_index_bit.sum())

    def index_bit_mask(self) -> np.ndarray:
        """``[num_bits]``: True for the index bits."""
        return np.resize(self._is_index_bit, self.num_bits)

    @property
    def _posterior_terms(self) -> int:
        """About how many numbers the posterior of a frame holds at once."""
        return 16 * self.grid.num_units if self.has_posterior else self.num_subframes * 2**self.num_bits_per_subframe

    # The frame

    @property
    def num_subframe_units(self) -> int:
        """Units in a subframe."""
        return self.subframe_shape[0] * self.subframe_shape[1]

    @property
    def num_data_units(self) -> int:
        """Units that lie in a subframe, active or not."""
        return self._subframe_units.size

    @property
    def num_subframes(self) -> int:
        """J, the subframes that carry data."""
        return self.num_data_units // self.num_subframe_units

    @property
    def num_bits(self) -> int:
        """Bits in a frame."""
        return self.num_subframes * self.num_bits_per_subframe

    @property
    def num_index_bits(self) -> int:
        """Index bits in a frame."""
        return self.num_subframes * self.num_index_bits_per_subframe

    @property
    def spectral_efficiency(self) -> float:
        """Bits per grid unit, as the paper counts it. A link's spectral efficiency also counts the prefix."""
        return self.num_bits / self.grid.num_units

    @cached_property
    def _free(self) -> np.ndarray:
        """``[N, M]``: the units that the pilot and zero padding leave."""
        free = np.ones(self.grid.shape, bool) if self.pilot is None else ~self.pilot._taken(self)
        return free & (np.arange(self.grid.num_delay_bins) < self.grid.num_delay_bins - self.grid.num_padded_bins)

    @cached_property
    def data_delay_bins(self) -> np.ndarray:
        """The delay bins that subframes cover."""
        free = self._free.any(axis=0) | (not self.grid.waveform.keeps_delay_bins)
        whole = free.reshape(-1, self.subframe_shape[1]).all(axis=1)
        bins = np.flatnonzero(np.repeat(whole, self.subframe_shape[1]))
        bins.flags.writeable = False
        return bins

    def data_mask(self) -> np.ndarray:
        """``[M]``: True for the `data_delay_bins`."""
        return np.isin(np.arange(self.grid.num_delay_bins), self.data_delay_bins)

    def _data_units(self) -> np.ndarray:
        """``[row, data delay bin]``: each unit's index in the flattened frame, with the subframes side by side.

        It holds only the rows that are free in all those bins.
        """
        bins, rows = self.data_delay_bins, np.flatnonzero(self._free[:, self.data_delay_bins].all(axis=1))
        bins = bins.reshape(self.subframe_shape[1], -1).T.ravel() if self.interleaved else bins
        rows = rows[: rows.size - rows.size % self.subframe_shape[0]]
        return (rows[:, None] * self.grid.num_delay_bins + bins).astype(np.int32)

    @cached_property
    def _subframe_units(self) -> np.ndarray:
        """``[subframe, unit]``, with the units row by row. The last subframes fill what a pilot leaves of its rows."""
        (rows, columns), size, whole = self.subframe_shape, self.num_subframe_units, self._data_units()
        tiles = whole.reshape(len(whole) // rows, rows, whole.shape[1] // columns, columns).swapaxes(1, 2)
        rest = np.setdiff1d(np.flatnonzero(self._free & self.data_mask()), whole, assume_unique=True).astype(np.int32)
        rest = rest[: rest.size - rest.size % size]
        return np.vstack(
            [tiles.reshape(-1, size), rest.reshape(size, -1).T if self.interleaved else rest.reshape(-1, size)]
        )

    def unit_indices(self) -> np.ndarray:
        """``[subframe, block, unit]``: each unit's index l + k M in the flattened frame. One block, without IM.

        The frames of the antennas that it spans follow each other.
        """
        return np.hstack([self._subframe_units + tx * self.grid.num_units for tx in range(self.num_tx)])[:, None]

    def _every_frame(self) -> np.ndarray:
        """``[message, tx x M N]``, without the pilot."""
        bits = label_bits(self.num_bits)
        frames, words = (
            np.zeros((len(bits), self.num_tx, self.grid.num_units), complex),
            self._flat(bits.reshape(-1, self.num_bits_per_subframe)),
        )
        frames[..., self._subframe_units] = words.reshape(len(bits), self.num_subframes, self.num_tx, -1).swapaxes(1, 2)
        return frames.reshape(len(bits), -1)

    def frame_energies(self) -> tuple[float, float]:
        """A frame's energy averaged over all messages, with the pilot and over the antennas that it spans: on the
        grid, and as sent with prefixes."""
        grid, energy = self.grid, self.num_tx * np.abs(self.pilot_frame().ravel()) ** 2
        energy[self._subframe_units] += self.unit_energies().reshape(self.num_tx, -1).sum(axis=0)
        by_sample = energy.reshape(grid.shape).mean(axis=0)
        if not grid.waveform.keeps_delay_bins:
            by_sample[:] = by_sample.mean()
        sent = 0 if grid.is_windowed else grid.num_leading_samples
        prefix = by_sample[np.arange(-sent, 0) % grid.num_delay_bins].sum()
        return float(energy.sum()), float(energy.sum() + prefix * (grid.num_units // grid.period))

    # The pilot

    @property
    def has_superimposed_pilot(self) -> bool:
        """Whether the pilot is added to the data."""
        return self.pilot is not None and self.pilot.is_superimposed

    @property
    def pilot_position(self) -> tuple[int, int] | None:
        """An embedded pilot's (Doppler bin, delay bin), on the first antenna."""
        position = getattr(self.pilot, "position", None)
        return position and position(self.grid, self.subframe_shape[1])

    @cached_property
    def pilot_energy(self) -> float:
        """The pilot's energy, where an active symbol has 1."""
        return 0.0 if self.pilot is None else self.pilot._energy(self)

    def pilot_frame(self) -> np.ndarray:
        """``[N, M]``: the frame without its data."""
        return self.pilot_frames(1)[0]

    def pilot_frames(self, num_tx: int) -> np.ndarray:
        """``[tx, N, M]``: the frame of each transmit antenna, without its data."""
        if self.pilot is None:
            return np.zeros((num_tx, *self.grid.shape))
        return np.sqrt(self.pilot_energy) * self.pilot._sent(self, num_tx)

    @property
    def _frame_power(self) -> float:
        """The mean energy of a unit of the frame, with the pilot, on one antenna."""
        return (self.num_data_units * self.mean_energy + self.pilot_energy) / self.grid.num_units


class Stack:
    """The frames of `num_tx` antennas, one below the other along the Doppler axis.

    Each of the `streams` has the antennas that its scheme spans. Their subframes and bits follow each other.
    """

    def __init__(self, scheme: Scheme, num_tx: int | None = None) -> None:
        self.scheme, self.grid, self.num_tx = scheme, scheme.grid, num_tx or scheme.min_tx
        self.streams = scheme.streams(self.num_tx)
        self.num_subframes, self.num_bits = (len(self.streams) * x for x in (scheme.num_subframes, scheme.num_bits))
        self.num_units, self.num_data_units = (self.num_tx * x for x in (self.grid.num_units, scheme.num_data_units))
        self.shape = self.num_tx * self.grid.num_doppler_bins, self.grid.num_delay_bins

    def unit_indices(self) -> np.ndarray:
        """As those of a scheme."""
        own, step = self.scheme.unit_indices(), self.num_units // len(self.streams)
        return np.concatenate([own + start for start in range(0, self.num_units, step)])

    def energies(self) -> np.ndarray:
        """``[tx, M N]``: the mean energy of the data on each unit."""
        energies = np.zeros((self.num_tx, self.grid.num_units))
        own = np.concatenate([one.unit_energies().reshape(one.num_tx, 1, -1) for one in self.streams])
        energies[:, self.scheme._subframe_units] = own
        return energies

    @property
    def lists_words(self) -> bool:
        """Whether there are several antennas, and few enough ways for all of them together to fill a subframe."""
        count, scheme = 2 ** (len(self.streams) * self.scheme.num_bits_per_subframe), self.scheme
        is_few = count <= min(_JOINT_WORDS, _JOINT_WORDS_A_UNIT * scheme.num_subframe_units)
        return self.num_tx > 1 and scheme.has_codebook and (is_few or len(self.streams) == 1)

    def overload_warning(self, num_rx: int, code_rate: float) -> str | None:
        """If a place has more unknowns than equations, and neither their sparsity nor their few values make up."""
        units, scheme = self.scheme.num_subframe_units, self.scheme
        bits = code_rate * len(self.streams) * scheme.bits_per_unit / num_rx
        if self.num_tx <= num_rx or bits <= _OVERLOAD or (self.lists_words and self.grid.waveform.has_subcarriers):
            return None
        samples = [np.random.default_rng(0).permutation(one._sample[1])[:1024] for one in self.streams]
        unknowns = sum(np.linalg.matrix_rank(np.hstack([x.real, x.imag])) for x in samples) / 2 / units
        if unknowns <= num_rx or sum(np.count_nonzero(x) / len(x) for x in samples) / units < num_rx:
            return None
        return (
            f"{self.num_tx} transmit antennas send {unknowns:.3g} unknowns on each unit to {num_rx} receive "
            f"antenna(s), with {bits:.3g} information bits for each. Above {_OVERLOAD} bits no detector but ML "
            "separates them on a channel of several paths, so expect an error floor. Use more receive antennas, a "
            "smaller constellation or a code."
        )


def reference_energy(snr: str, grid: DelayDopplerGrid, on_grid: float, sent: float, num_info_bits: int) -> float:
    """The E of SNR = E / N0, for a frame with the energy `on_grid` before its prefixes and `sent` with them."""
    energies = {"symbol": 1.0, "average": on_grid / grid.num_units, "ebno": sent / num_info_bits}
    return energies[choice("snr", snr, SNR_DEFINITIONS)]
