"""The antennas at both ends of a channel. This module loads without TensorFlow."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from ..core.keys import Decibels, Keys, Range, Ranges, Whole, key
from ..core.values import Value, instance, real
from .doppler_basis import with_fixed_signs

_Number = Annotated[Whole, Range(1, cap=64)]
_Correlation = Annotated[float, Range(0, 0.999)]


class AntennaKeys(Keys):
    num_tx: _Number = key(1, "Transmit antennas, of all users together. Each sends a frame of its own")
    num_rx: _Number = key(1, "Receive antennas")
    correlation: _Correlation = key(
        0.0, "The correlation rho of neighbouring antennas at both ends. Antennas k places apart have rho^k"
    )
    tx_correlation: _Correlation | None = key(None, "Replaces `correlation` for the transmit antennas of a user")
    rx_correlation: _Correlation | None = key(None, "Replaces `correlation` for the receive antennas")
    num_users: _Number = key(1, "Users, who share the transmit antennas evenly. Each has its own paths")
    user_powers_db: Annotated[list[Decibels], Ranges] | None = key(
        None, "The transmit power of each user. By default 0 dB for all"
    )
    shared_doppler: bool = key(True, "If false, each pair of antennas draws its own Doppler shifts for random paths")


_KEYS = AntennaKeys.defaults()


def _exponential(size: int, correlation: float) -> np.ndarray:
    return correlation ** np.abs(np.arange(size)[:, None] - np.arange(size))


@dataclass(frozen=True)
class Antennas(Value):
    """The antennas of a channel. Pass it to `RandomPaths`, `StandardChannel` or `GaussianTDL` as `antennas`.

    Each transmit antenna sends a frame of its own, at the energy of a single antenna. Each pair of antennas has a mean
    power of 1, and the gains follow the Kronecker model with a correlation of ``rho^|i - j|`` at each end.

    Parameters
    ----------
    num_tx : Transmit antennas, of all users together.
    num_rx : Receive antennas.
    correlation : rho at both ends, from 0 to 0.999.
    tx_correlation, rx_correlation : They replace `correlation` at one end. Users are not correlated with each other.
    num_users : Users, who share the transmit antennas evenly and in order. Each has its own delays and Doppler shifts.
    shared_doppler : If False, each pair of antennas draws its own Doppler shifts for `RandomPaths`.

    Examples
    --------
    >>> so.Antennas(num_tx=4, num_rx=2, correlation=0.5, num_users=2).tx_matrix[0].tolist()
    [1.0, 0.5, 0.0, 0.0]
    """

    num_tx: int = _KEYS.num_tx
    num_rx: int = _KEYS.num_rx
    correlation: float = _KEYS.correlation
    tx_correlation: float | None = None
    rx_correlation: float | None = None
    num_users: int = _KEYS.num_users
    shared_doppler: bool = _KEYS.shared_doppler

    def __post_init__(self) -> None:
        for name in ("num_tx", "num_rx", "correlation", "tx_correlation", "rx_correlation", "num_users"):
            self._set(name, _KEYS.checked(name, getattr(self, name)))
        self._set("shared_doppler", bool(self.shared_doppler))
        if self.num_tx % self.num_users:
            raise ValueError(
                f"num_users={self.num_users} cannot share num_tx={self.num_tx} evenly. num_tx counts the antennas of "
                f"all users: use a multiple of {self.num_users}."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """(rx, tx), the axes of the taps that follow the batch."""
        return self.num_rx, self.num_tx

    @property
    def tx_per_user(self) -> int:
        """The transmit antennas of each user."""
        return self.num_tx // self.num_users

    @property
    def tx_matrix(self) -> np.ndarray:
        """The correlation of the transmit antennas."""
        own = _exponential(self.tx_per_user, self.correlation if self.tx_correlation is None else self.tx_correlation)
        return np.kron(np.eye(self.num_users), own)

    @property
    def rx_matrix(self) -> np.ndarray:
        """The correlation of the receive antennas."""
        return _exponential(self.num_rx, self.correlation if self.rx_correlation is None else self.rx_correlation)

    @property
    def is_correlated(self) -> bool:
        return bool(np.triu(self.tx_matrix, 1).any() or np.triu(self.rx_matrix, 1).any())

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Square roots of `rx_matrix` and `tx_matrix`. The first has orthogonal columns, which fade independently."""
        if not self.is_correlated:
            return np.eye(self.num_rx), np.eye(self.num_tx)
        strengths, vectors = np.linalg.eigh(self.rx_matrix)
        return with_fixed_signs(vectors) * np.sqrt(strengths), np.linalg.cholesky(self.tx_matrix)

    def mixed(self, white: Any, inverse: bool = False) -> Any:
        """From independent gains ``[batch, rx, tx, n]`` to correlated ones, or back."""
        import tensorflow as tf

        if not self.is_correlated:
            return white
        factors = (tf.constant(np.linalg.inv(x) if inverse else x, white.dtype) for x in self.factors())
        return tf.einsum("ra,tb,fabn->frtn", *factors, white)


def checked_antennas(antennas: Any) -> Antennas | None:
    return None if antennas is None else instance("antennas", antennas, Antennas)


def as_array(antennas: Antennas | None) -> Antennas:
    """Inside the library, one antenna is an array of one."""
    return antennas or Antennas()


def antenna_axes(antennas: Antennas | None) -> tuple[int, ...]:
    """The sizes of the axes (rx, tx) in public shapes. Without `antennas` there are no such axes."""
    return antennas.shape if antennas else ()


def check_standard_antennas(profile: str, antennas: Antennas, is_gaussian: bool = False) -> None:
    """Refuse what a 3GPP model of this name would ignore or get wrong."""
    if profile.upper() in ("TDL-D", "TDL-E", "NTN-TDL-C", "NTN-TDL-D") and antennas.is_correlated and not is_gaussian:
        raise ValueError(
            f"Sionna's {profile.upper()} puts its direct path through the correlation too, which raises its power. Use "
            "GaussianTDL, or channel.gaussian = true in a scenario."
        )
    if profile.upper().startswith("CDL") and antennas.is_correlated:
        raise ValueError(f"The angles of {profile.upper()} set its correlation. Leave that out, or use a TDL.")
    if not antennas.shared_doppler:
        raise ValueError(
            f"shared_doppler is for random paths, and {profile.upper()} has its own spectrum. Leave it out."
        )


def described(shape: tuple[int, ...]) -> str:
    """For an error, from the (rx, tx) of some taps."""
    return f"{shape[1]} transmit and {shape[0]} receive antennas" if shape else "one antenna at each end"


def transmit_powers(antennas: Antennas, user_powers_db: Any) -> np.ndarray:
    """``[tx]``, linear."""
    levels = np.zeros(antennas.num_users) if user_powers_db is None else np.ravel(user_powers_db)
    if levels.size != antennas.num_users:
        raise ValueError(
            f"user_powers_db holds {levels.size} values for {antennas.num_users} user(s). Give one for each user."
        )
    return np.repeat([10 ** (real("user_powers_db", level, -200, 200) / 10) for level in levels], antennas.tx_per_user)
