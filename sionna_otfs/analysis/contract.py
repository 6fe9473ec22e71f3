"""The checks that every scheme, waveform, detector, estimator and channel must pass."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from scipy.special import expit
from sionna.phy import config
from sionna.phy.mapping import BinarySource

from ..channel.antennas import Antennas
from ..channel.base import Channel
from ..channel.delay_doppler import delay_doppler_matrix
from ..channel.paths import FixedPaths, RandomPaths, as_paths
from ..channel.taps import ApplyTaps, PathsToTaps
from ..core.grid import DelayDopplerGrid, Waveform
from ..core.layer import Layer
from ..core.state import private_stream
from ..core.values import pack, unpack
from ..detection.detector import Detector
from ..detection.genie import GenieDetector
from ..estimation.estimator import Estimator
from ..mapping.alphabet import AxisLikelihood
from ..mapping.codewords import ListedCodewords, OwnCodewords, Subframes
from ..mapping.index.scheme import IndexModulation
from ..mapping.mapper import IMDemapper, IMMapper
from ..mapping.scheme import Scheme
from ..waveform.modem import Demodulator, Modulator

# Rounding, as iterations amplify it. Mistakes of the kinds that are sought here are far larger.
_TOLERANCES = {"single": 5e-3, "double": 1e-7}
_FRAMES = 64
_AS_FIELDS = "Make it a @dataclass(frozen=True) whose fields are numbers, text and tuples of those."
_HONEST = 4  # the factor by which an estimator may misjudge its own error
_SUBFRAMES = 2048  # they put the statistics below within about 5%
_SLACK = 1.25  # the factor by which a posterior may misjudge its own errors
_EXACT = 0.01  # of a probability, and of the largest moment


class _Sent(NamedTuple):
    bits: np.ndarray
    x: np.ndarray
    y: np.ndarray
    h: np.ndarray
    no: np.ndarray


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise AssertionError(problem)


def _are_close(first: Any, second: Any, tolerance: float) -> bool:
    pairs = list(zip(tf.nest.flatten(first), tf.nest.flatten(second), strict=True))
    return all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, tolerance, tolerance * max(1, np.abs(b).max()))
        for a, b in pairs
    )


def _bits(scheme: Scheme, count: int) -> tf.Tensor:
    """With an axis of streams only if the scheme needs several antennas."""
    return BinarySource()([count, *[scheme.min_tx // scheme.num_tx] * (scheme.min_tx > 1), scheme.num_bits])


def _sent(scheme: Scheme, no: Any, num_taps: int, channel: Any = None) -> _Sent:
    """By default through three static Rayleigh paths, which any receiver is meant for."""
    grid, double, no = scheme.grid, {"precision": "double"}, np.asarray(no, float)
    antennas = Antennas(scheme.min_tx, scheme.min_tx) if scheme.min_tx > 1 else None
    max_delay = (num_taps - 1) / grid.bandwidth
    channel = channel or RandomPaths(3, speed=0.0, max_delay=max_delay, antennas=antennas, precision="double")
    h = PathsToTaps(grid, num_taps, precursor=0, precision="double")(channel(no.size))
    bits = _bits(scheme, no.size)
    x = IMMapper(scheme, precision="double")(bits)
    y = Demodulator(grid, **double)(ApplyTaps(**double)(Modulator(grid, **double)(x), h, no=no))
    return _Sent(bits.numpy(), x.numpy(), y.numpy(), h.numpy(), no)


def _rebuilt(layer: Layer) -> Layer:
    """A copy from the configuration that a saved model would hold, without weights."""
    stored = json.loads(json.dumps(keras.saving.serialize_keras_object(layer)))
    own = {
        keras.saving.get_registered_name(type(one)): type(one)
        for one in (layer, *vars(layer).values())
        if isinstance(one, keras.layers.Layer)
    }
    try:
        return keras.saving.deserialize_keras_object(stored, custom_objects=own)
    except (TypeError, ValueError) as error:
        raise AssertionError(
            f"It cannot be rebuilt from its configuration: {str(error).splitlines()[-1]} Pass **kwargs on to the base "
            "class, and keep each argument in an attribute of its name."
        ) from error


def check_layer(layer: Layer, inputs: list[Any]) -> Any:
    """Of a layer that draws no random numbers, on inputs of three frames. Returns its output."""
    expected, tolerance = layer(*inputs), _TOLERANCES[layer.precision]
    dtypes = {x.dtype.real_dtype for x in tf.nest.flatten(expected)}
    _require(dtypes == {layer.rdtype}, f"It has {layer.precision} precision, but returns {dtypes}.")

    specs = tf.nest.map_structure(lambda x: tf.TensorSpec([None, *x.shape[1:]], x.dtype), inputs)
    graph, xla = (tf.function(lambda *x: layer(*x), input_signature=specs, jit_compile=jit) for jit in (False, True))
    _require(_are_close(graph(*inputs), expected, tolerance), "It gives another result in a graph than eagerly.")
    alone, wanted = tf.nest.map_structure(lambda x: x[2:], (inputs, expected))
    _require(
        _are_close(xla(*alone), wanted, tolerance),
        "A frame that is alone, under XLA, gives another result than in its batch. Reduce over no batch axis.",
    )

    symbolic = layer(*tf.nest.map_structure(lambda x: keras.Input(x.shape[1:], dtype=x.dtype.name), inputs))
    for ours, theirs in zip(tf.nest.flatten(symbolic), tf.nest.flatten(expected), strict=True):
        _require(
            (ours.shape, ours.dtype) == ((None, *theirs.shape[1:]), theirs.dtype.name),
            f"In a Keras model it gives {ours.dtype} {ours.shape}, and otherwise {theirs.dtype.name} {theirs.shape}.",
        )
    _require(_rebuilt(layer).get_config() == layer.get_config(), "Saving and loading changes its configuration.")
    return expected


def _check_receiver(layer: Detector | Estimator, num_taps: int, names: tuple[str, ...]) -> None:
    def inputs(sent: _Sent) -> list[Any]:
        return [getattr(sent, name) for name in names]

    check_layer(layer, inputs(_sent(layer.scheme, [0.3, 0.01, 0.1], num_taps)))
    extreme = _sent(layer.scheme, [100.0, 1e-8, 0.0], num_taps)
    for case, sent in {
        "at extreme SNRs": extreme,
        "with no signal": extreme._replace(y=0 * extreme.y, h=0 * extreme.h),
    }.items():
        outputs = tf.nest.flatten(layer(*inputs(sent)))
        _require(all(np.isfinite(x).all() for x in outputs), f"It is not finite {case}. Guard its divisions.")


def _check_detector(detector: Detector) -> None:
    scheme, names = detector.scheme, ("y", "h", "no", "x")[: 3 + isinstance(detector, GenieDetector)]
    num_taps = min(3, scheme.grid.prefix_length + 1)
    _check_receiver(detector, num_taps, names)
    gain = np.eye(scheme.min_tx)[None, :, :, None] if scheme.min_tx > 1 else np.ones(1)
    clean = _sent(scheme, [1e-4] * 3, num_taps, FixedPaths(gain, 0 * gain, 0 * gain))
    wrong = np.mean((detector(*(getattr(clean, name) for name in names)) > 0) != (clean.bits > 0))
    _require(wrong < 0.1, f"It gets {wrong:.0%} of the bits wrong without fading at 40 dB. An LLR is log P(1)/P(0).")


def _check_estimator(estimator: Estimator) -> None:
    _check_receiver(estimator, estimator.num_taps, ("y", "no"))
    sent = _sent(estimator.scheme, [1e-3] * _FRAMES, estimator.num_taps)
    h, err_var = estimator(sent.y, sent.no)
    error, stated = np.mean(np.abs(np.asarray(h) - sent.h) ** 2), np.mean(err_var)
    nmse = error / np.mean(np.abs(sent.h) ** 2)
    limit = 0.5 if estimator.scheme.has_superimposed_pilot else 0.1  # that one is read through the data
    _require(nmse < limit, f"Its NMSE is {nmse:.2g} on a static channel at 30 dB.")
    _require(
        error / _HONEST <= stated <= error * _HONEST,
        f"Its err_var is {stated:.2g} on average, and its squared error {error:.2g}. The detector relies on err_var.",
    )


def _check_channel(channel: Any) -> None:
    start, xla = config.tf_rng.state.numpy(), tf.function(lambda: channel(_FRAMES), jit_compile=True)

    def drawn(function: Any) -> list[np.ndarray]:
        config.tf_rng.reset(start)
        return [np.asarray(field) for field in tf.nest.flatten(function())]

    _require(hasattr(channel, "max_delay"), "It has no max_delay, from which a link sizes its taps.")
    first, compiled = drawn(lambda: channel(_FRAMES)), drawn(xla)
    _require(all(len(x) == _FRAMES and np.isfinite(x).all() for x in first), "It must give each frame a finite row.")
    _require(
        _are_close(drawn(lambda: channel(_FRAMES)), first, 0) and _are_close(drawn(xla), compiled, 0),
        "Its draws do not follow sionna.phy.config.tf_rng, so a sweep cannot seed it.",
    )
    if any((field != field[:1]).any() for field in first):
        _require(not _are_close(tf.nest.flatten(xla()), compiled, 0), "Under XLA it draws the same in every batch.")
    if len(first) > 1:
        gain, delay, doppler = map(np.asarray, as_paths(first, tf.complex128, tf.float64))
        delay, doppler, slack = delay * (gain != 0), np.abs(doppler) * (gain != 0), 1 + 1e-5
        _require(
            delay.min() >= 0 and delay.max() <= channel.max_delay * slack,
            f"Its delays run from {delay.min():g} to {delay.max():g} s, and its max_delay is {channel.max_delay:g}.",
        )
        stated = getattr(channel, "max_doppler", None)
        _require(stated is None or doppler.max() <= stated * slack, f"It draws past its max_doppler of {stated} Hz.")
    if isinstance(channel, Layer):
        copy = _rebuilt(channel)
        copy.set_weights(channel.get_weights())
        _require(_are_close(drawn(lambda: copy(_FRAMES)), first, 0), "Saving and loading changes its draws.")


def _check_waveform(grid: DelayDopplerGrid) -> None:
    waveform, size = grid.waveform, grid.num_units
    units = np.eye(size, dtype=complex).reshape(*grid.shape, *grid.shape)  # with two leading axes
    for dtype, tolerance in ((tf.complex64, 1e-4), (tf.complex128, 1e-9)):
        samples = waveform.to_samples(grid, tf.cast(units, dtype))
        _require(samples.shape == units.shape and samples.dtype == dtype, "to_samples must keep shape and dtype.")
        matrix = np.reshape(samples, [size, size])
        _require(_are_close(matrix @ matrix.conj().T, np.eye(size), tolerance), "to_samples is not unitary.")
        rotated = waveform.to_samples(grid, tf.cast(1j * units, dtype))
        _require(_are_close(rotated, 1j * samples, tolerance), "to_samples is not linear in complex numbers.")
        _require(_are_close(waveform.to_units(grid, samples), units, tolerance), "to_units is not its inverse.")
    for name, place in zip(("keeps_symbols", "keeps_delay_bins"), np.divmod(np.arange(size), grid.num_delay_bins)):
        is_kept = _are_close(matrix * (place[:, None] != place), 0 * matrix, 1e-9)
        _require(is_kept or not getattr(waveform, name), f"{name} is not true.")
    if (phases := waveform.prefix_phases(grid)) is not None:
        _require(
            _are_close(np.abs(phases), np.ones(grid.prefix_length), 1e-9), "The prefix's phases change its energy."
        )

    num_taps = grid.prefix_length + 1
    moving = RandomPaths(max_delay=grid.prefix_length / grid.bandwidth, precision="double")
    sent = _sent(IndexModulation(grid, "none"), [0.0] * 3, num_taps, moving)
    expected = np.asarray(delay_doppler_matrix(grid, sent.h)) @ sent.x.reshape(3, -1, 1)
    _require(_are_close(sent.y.reshape(3, -1, 1), expected, 1e-9), "It is not linear: what is received is not H x.")
    check_layer(Demodulator(grid), [check_layer(Modulator(grid), [sent.x]).numpy()])


def _check_scheme(scheme: Scheme) -> None:
    try:
        copy = unpack(json.loads(json.dumps(pack(scheme))))
        is_kept = copy == scheme and hash(copy) == hash(scheme) and np.array_equal(copy._sample[1], scheme._sample[1])
    except (TypeError, ValueError) as error:
        scheme._flat(np.zeros((1, scheme.num_bits_per_subframe)))  # a fault of encode() speaks for itself
        raise AssertionError(f"It cannot be saved and loaded: {error} {_AS_FIELDS}") from error
    _require(is_kept, f"Saving and loading changes it. {_AS_FIELDS}")
    for fault in posterior_faults(scheme) if scheme.has_posterior else ():
        raise AssertionError(fault)
    bits = _bits(scheme, 3).numpy()
    x = check_layer(IMMapper(scheme), [bits]).numpy()
    noise = np.random.default_rng(0).normal(size=(*x.shape, 2)) @ [1, 1j]
    no = np.array([1e-8, 100.0, scheme.min_squared_distance / 4], np.float32)
    llrs = check_layer(
        IMDemapper(scheme), [(x + noise * np.sqrt(no / 2).reshape(3, *[1] * (x.ndim - 1))).astype(x.dtype), no]
    )
    _require(np.isfinite(llrs).all(), "Its LLRs are not finite at extreme SNRs. Sum probabilities as logarithms.")
    _require(np.array_equal(llrs[0] > 0, bits[0] > 0), "It gets bits wrong without noise. Do two share a codeword?")


def check_contract(part: Any, grid: DelayDopplerGrid | None = None) -> None:
    """Test a scheme, waveform, detector, estimator or channel of yours. The first fault raises an `AssertionError`.

    Each must give the same eagerly, in a graph and under XLA, treat the frames of a batch apart, and survive saving.
    A scheme's `posterior` must agree with the sum over its codewords, and predict its own errors. A waveform must be
    unitary. A detector must be finite at any SNR and have the right sign. An estimator must know its own error. A
    channel must follow Sionna's generator and stay within its `max_delay` and `max_doppler`.

    Parameters
    ----------
    part : An instance of a `Scheme`, `Waveform`, `Detector`, `Estimator` or `Channel`, best for a small frame.
    grid : For a waveform, the grid to try it on in place of a small one with each frame format that it allows.

    Examples
    --------
    >>> so.check_contract(so.RandomPaths(max_delay=1e-6))
    """
    with private_stream():
        if isinstance(part, Waveform):
            formats = ["frame_cp", "symbol_cp", *["zero_padding"] * part.keeps_delay_bins]
            formats = ["symbol_cp"] if part.keeps_symbols else list(part.frame_formats or formats)
            grids = [grid] if grid else [DelayDopplerGrid(8, 4, prefix_length=2, frame_format=name) for name in formats]
            for one in grids:
                _check_waveform(replace(one, waveform=part))
        elif isinstance(part, Scheme):
            _check_scheme(part)
        elif isinstance(part, Detector):
            _check_detector(part)
        elif isinstance(part, Estimator):
            _check_estimator(part)
        elif isinstance(part, Channel):
            _check_channel(part)
        else:
            raise TypeError(
                f"part must be an instance of Scheme, Waveform, Detector, Estimator or Channel, not {part!r}."
            )


def _observed(scheme: Scheme, subframes: Subframes) -> tuple[np.ndarray, tf.Tensor, AxisLikelihood, np.ndarray]:
    """Bits, their frames as blocks, a likelihood whose variances differ from component to component, and a prior."""
    rng, count = np.random.default_rng(0), -(-_SUBFRAMES // scheme.num_subframes)
    prior = rng.normal(size=(count, scheme.num_bits))
    bits = (rng.random(prior.shape) < expit(prior)).astype(int)
    words = scheme._flat(bits.reshape(-1, scheme.num_bits_per_subframe))
    words = words.reshape(count, 1, scheme.num_subframes, -1).swapaxes(2, 3)
    x = np.stack([words.real, words.imag])
    variance = scheme.min_squared_distance / 8 * 2 ** rng.uniform(-1, 1, x.shape)  # at which errors are common
    z = x + np.sqrt(variance) * rng.normal(size=x.shape)
    return bits, x, AxisLikelihood(*map(tf.constant, (*z / variance, *0.5 / variance))), prior


def posterior_faults(scheme: Scheme) -> Iterator[str]:
    """It is compared with the sum over all codewords, if they can be listed, and with the errors that it makes."""
    subframes, points = Subframes(scheme), tf.constant(scheme._sample[1])
    bits, x, likelihood, prior = _observed(scheme, subframes)
    own, listed = OwnCodewords(subframes, points), ListedCodewords(subframes, points)
    moments, llrs = (np.array(method(likelihood, own.prior(prior))) for method in (own.moments, own.llrs))
    unseen = AxisLikelihood(*(0 * field for field in likelihood))
    if not np.allclose(own.llrs(unseen, own.prior(prior)), prior, atol=_EXACT):
        yield "When the observation says nothing, its LLRs must be the prior's. Include the prior."
    if scheme.has_codebook:
        few = AxisLikelihood(*(field[:2] for field in likelihood)), listed.prior(tf.constant(prior[:2]))
        if (gap := np.abs(expit(llrs[:2]) - expit(listed.llrs(*few))).max()) > _EXACT:
            yield f"A bit's probability is {gap:.2g} from that of the sum over all codewords. An LLR is log P(1)/P(0)."
        if (gap := np.abs(moments[:, :2] - np.array(listed.moments(*few))).max()) > _EXACT * moments.max():
            yield f"Its means or variances are up to {gap:.2g} from those of the sum over all codewords."
    for what, found, stated in (
        ("squared error", np.sum((x - moments[:2]) ** 2), np.sum(moments[2] - moments[0] ** 2 - moments[1] ** 2)),
        ("count of wrong bits", np.sum((llrs > 0) != bits), np.sum(expit(-np.abs(llrs)))),
    ):
        if not stated / _SLACK <= found <= stated * _SLACK:
            yield f"Its {what} is {found:.4g}, and it predicts {stated:.4g}. Each variance is that of one component."
