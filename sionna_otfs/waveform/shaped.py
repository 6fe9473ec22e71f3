"""Zak-OTFS and ODDM, which bring pulses of their own, and the settings of pulses and of the amplifier."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from ..core.grid import OTFS
from ..core.keys import Keys, Range, Share, Whole, key, plain, spelling
from .filters import Filter, Gaussian, GaussianSinc, RootRaisedCosine


class ZakKeys(Keys):
    pulse: Annotated[Literal["rrc", "gaussian", "gaussian-sinc"], spelling("gaussian-sinc")] = key(
        "rrc", "The filter along both delay and Doppler. The default is the root raised cosine"
    )
    delay_rolloff: Share = key(0.4, "The roll-off of the root raised cosine along delay. It widens the band")
    doppler_rolloff: Share = key(0.4, "The roll-off of the root raised cosine along Doppler. It lengthens the frame")
    delay_alpha: Annotated[float, Range(0.005, 8)] | None = key(
        None, "Alpha in exp(-alpha t^2), with t in delay bins. By default 1.584 (Gaussian) or 0.044 (Gaussian-sinc)"
    )
    doppler_alpha: Annotated[float, Range(0.005, 8)] | None = key(None, "The same along Doppler")


class ODDMKeys(Keys):
    rolloff: Share = key(0.4, "The roll-off of the root-raised-cosine sub-pulse. It replaces `channel.rolloff`")


class SignalKeys(Keys):
    oversampling: Annotated[Whole, Range(2, cap=64)] = key(4, "The oversampling factor of the amplified signal")
    pulse: Annotated[Literal["auto", "filtered", "rectangular"], spelling()] = key(
        "auto",
        "A pulse on each sample, or OFDM symbols with rectangular pulses. The default is rectangular if each symbol "
        "has a prefix",
    )
    span: Annotated[Whole, Range(1, 128)] = key(16, "The pulse is cut this many samples before and after its peak")


class _RappKeys(Keys):
    backoff_db: Annotated[float, Range(-30, 100)] | None = key(
        None, "The saturation power divided by the mean input power. Without this key there is no amplifier"
    )
    smoothness: Annotated[float, Range(0.5, 1000)] = key(
        3, "The parameter p of Rapp's model. A large value gives a hard limiter"
    )
    max_phase_deg: Annotated[float, Range(-180, 180)] = key(0.0, "The phase shift far beyond saturation")
    phase_exponent: Annotated[float, Range(0.5, 100)] = key(
        4, "At small amplitudes, the phase shift grows as the amplitude to this power"
    )


class AmplifierKeys(SignalKeys, _RappKeys):
    def gain(self, power: np.ndarray) -> np.ndarray:
        """That of `PowerAmplifier` for samples of this power over the mean. Scenarios need it without TensorFlow."""
        level = np.log(power) - (self.backoff_db or 0) * np.log(10) / 10
        phase = np.radians(self.max_phase_deg) * np.exp(-np.logaddexp(0, -self.phase_exponent / 2 * level))
        return np.exp(1j * phase - np.logaddexp(0, self.smoothness * level) / (2 * self.smoothness))


def pulse_of(grid: Any, pulse: str, rolloff: float, oversampling: int) -> Filter | None:
    """The filter of the oversampled signal, or None for rectangular symbols. It refuses what does not fit the grid."""
    own, name = grid.waveform.delay_filter(), type(grid.waveform).__name__
    if pulse == "rectangular" or (pulse == "auto" and grid.frame_format == "symbol_cp" and own is None):
        if own is not None:
            raise ValueError(f"{name} has a pulse of its own, and not pulse='rectangular'. Leave that out.")
        if grid.delayed_phases(1) is not None:
            raise ValueError(f"pulse='rectangular' needs a cyclic prefix, which {name} lacks here. Use 'filtered'.")
        return None
    chosen = own or RootRaisedCosine(rolloff)
    if oversampling < chosen.width:
        raise ValueError(
            f"oversampling={oversampling} cannot hold a pulse that is {chosen.width:g} times as wide as the sample "
            f"rate. Use {math.ceil(chosen.width)} or more."
        )
    return chosen


_KEYS = ZakKeys.defaults()
# Each filter's class, its usual alpha, and its least. A narrower Gaussian would leave gaps between the bins.
_GAUSSIANS = {"gaussian": (Gaussian, 1.584, 0.5), "gaussian-sinc": (GaussianSinc, 0.044, 0.0)}


@dataclass(frozen=True)
class ZakOTFS(OTFS):
    r"""Zak-OTFS: symbols on a lattice in the Zak domain, shaped by a filter along delay and one along Doppler.

    With the samples s of `OTFS` and L = M N, it sends, in units of the sample time,

    $$ s(t) = \sum_n W(n / L) \, s[n \bmod L] \, w(t - n) $$

    where w is the delay filter, and the window W is the spectrum of the Doppler filter. The receiver has the matched
    filters, and whitens their noise if they are not root raised cosines. The channel from s to the received samples is
    then cyclic, and `PathsToTaps` gives its taps, so every detector of OTFS works.

    No prefix is sent. The grid's `prefix_length` only makes room for the taps, and costs neither time nor energy. The
    window's length counts in its place.

    Parameters
    ----------
    pulse : ``"rrc"`` is the root raised cosine, ``"gaussian"`` is ``exp(-alpha t^2)``, and ``"gaussian-sinc"`` is that
        times ``sinc(t)``, with t in bins.
    delay_rolloff, doppler_rolloff : Of the root raised cosine, from 0 to 1. With 0 it is the sinc. The first takes the
        place of the link's `rolloff`.
    delay_alpha, doppler_alpha : Of the other two. By default 1.584 for the Gaussian and 0.044 for Gaussian-sinc.

    References
    ----------
    Das et al. (2025).

    Examples
    --------
    The default filters take 1.4 times the band and 1.4 times the time:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8, waveform=so.ZakOTFS()), "none")
    >>> link = so.Link(scheme, so.FixedPaths([1], [1e-6], [300]), so.EPDetector(scheme))
    >>> round(link.spectral_efficiency, 3), round(link.occupied_spectral_efficiency, 3)
    (1.429, 1.02)
    """

    pulse: str = _KEYS.pulse
    delay_rolloff: float = _KEYS.delay_rolloff
    doppler_rolloff: float = _KEYS.doppler_rolloff
    delay_alpha: float | None = None
    doppler_alpha: float | None = None

    frame_formats = ("frame_cp",)
    _is_otfs = True

    def __post_init__(self) -> None:
        if isinstance(self.pulse, str):
            self._set(
                "pulse", {plain(name): name for name in _KEYS.choices("pulse")}.get(plain(self.pulse), self.pulse)
            )
        for name in ZakKeys.model_fields:
            self._set(name, _KEYS.checked(name, getattr(self, name)))
        unused, used = ("alpha", "rolloff") if self.pulse == "rrc" else ("rolloff", "alpha")
        for axis in ("delay", "doppler"):
            if (value := getattr(self, f"{axis}_{unused}")) != getattr(_KEYS, f"{axis}_{unused}"):
                raise ValueError(f"{axis}_{unused}={value} has no effect on pulse={self.pulse!r}. Set {axis}_{used}.")
            if (alpha := getattr(self, f"{axis}_alpha")) and alpha < (least := _GAUSSIANS[self.pulse][2]):
                raise ValueError(
                    f"With {axis}_alpha={alpha}, neighbouring Gaussians overlap too much to be told apart. Use at "
                    f"least {least}, or pulse='gaussian-sinc'."
                )

    def _filter(self, rolloff: float, alpha: float | None) -> Filter:
        if self.pulse == "rrc":
            return RootRaisedCosine(rolloff)
        cls, usual, _ = _GAUSSIANS[self.pulse]
        return cls(alpha or usual)

    def delay_filter(self) -> Filter:
        return self._filter(self.delay_rolloff, self.delay_alpha)

    def doppler_filter(self) -> Filter:
        return self._filter(self.doppler_rolloff, self.doppler_alpha)

    def channel_warning(self, grid: Any, max_delay: float | None, max_doppler: float | None) -> str | None:
        """If the channel breaks the crystallisation condition: a spread must be less than its period."""
        spacing, faults = grid.subcarrier_spacing, []
        if max_delay is not None and max_delay * spacing >= 1 - 1e-9:
            faults.append(f"delays reach {1e6 * max_delay:.4g} us, and the delay period is {1e6 / spacing:.4g} us")
        if max_doppler is not None and 2 * max_doppler >= spacing:
            faults.append(f"Doppler shifts spread over {2 * max_doppler:.0f} Hz, and their period is {spacing:.0f} Hz")
        if not faults:
            return None
        fix = "A wider subcarrier spacing lengthens the Doppler period, and shortens the delay period."
        return (
            f"The channel's spreads exceed the periods of Zak-OTFS: its {'; its '.join(faults)}. Paths then alias on "
            f"the grid, so units fade unevenly and one pilot cannot predict the channel. {fix}"
        )


@dataclass(frozen=True)
class ODDM(OTFS):
    r"""Orthogonal delay-Doppler division multiplexing, in its digital form.

    The samples of `OTFS`, with one cyclic prefix for the frame, each ride on a root-raised-cosine sub-pulse a(t):

    $$ s(t) = \sum_u s[u] \, a(t - u T_s) $$

    The receiver has the matched filter. The taps are those of `PathsToTaps`, with the sub-pulse's ambiguity function
    in place of the raised cosine. So they also allow for a path's rotation during one sub-pulse. By default a link
    keeps as many side lobes as hold all but -40 dB of a path.

    Parameters
    ----------
    rolloff : Of the sub-pulse, from 0 to 1. It takes the place of the link's.

    References
    ----------
    Lin (2025).

    Examples
    --------
    A smaller roll-off needs less band and more taps:

    >>> grid = so.DelayDopplerGrid(32, 8, prefix_length=21, waveform=so.ODDM(rolloff=0.1))
    >>> scheme = so.IndexModulation(grid)
    >>> link = so.Link(scheme, so.FixedPaths([1], [1e-6], [300]), so.EPDetector(scheme))
    >>> link.num_taps, round(link.occupied_bandwidth / grid.bandwidth, 2)
    (22, 1.1)
    """

    rolloff: float = ODDMKeys.defaults().rolloff

    frame_formats = ("frame_cp", "zero_padding")
    _is_otfs = True

    def __post_init__(self) -> None:
        self._set("rolloff", ODDMKeys.checked("rolloff", self.rolloff))

    def delay_filter(self) -> Filter:
        return RootRaisedCosine(self.rolloff)
