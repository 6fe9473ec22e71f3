"""The paper, written out in plain NumPy with no regard for speed and no use of the library's code.

Frames here are [N, M], so flattening gives the paper's index l + k M.
"""

import itertools
import math

import numpy as np
from scipy.special import logsumexp
from sionna.phy import mapping


def points(modulation):
    """Sionna's constellation."""
    if modulation == "bpsk":
        return mapping.pam(1, precision="double").astype(complex)
    return mapping.qam({"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}[modulation], precision="double")


def raised_cosine(t, rolloff):
    if abs(abs(2 * rolloff * t) - 1) < 1e-9:
        return np.pi / 4 * np.sinc(t)
    return np.sinc(t) * np.cos(np.pi * rolloff * t) / (1 - (2 * rolloff * t) ** 2)


def equation_7(grid, gain, delay, doppler, num_taps, rolloff=0.4, precursor=2):
    """The matrix H of y = H x, from equations 7 and 8."""
    N, M = grid.shape
    H = np.zeros((N * M, N * M), complex)
    k, ell = np.divmod(np.arange(N * M), M)
    for h, tau, nu in zip(gain, delay, doppler):
        shift = nu * N / grid.subcarrier_spacing
        k_nu = math.ceil(shift - 0.5)
        beta = shift - k_nu
        for p, q in itertools.product(range(num_taps), range(N)):
            xi = np.exp(2j * np.pi * (ell - p) / M * shift / N)
            theta = np.exp(2j * np.pi * (q + beta) * np.arange(N) / N).sum()  # equation 8c, unsummed
            source = (k - k_nu + q) % N
            # The paper has P <= M, where a tap wraps once at most.
            phi = np.exp(-2j * np.pi * source / N) ** -((ell - p) // M)
            pulse = raised_cosine(p - precursor - tau * grid.bandwidth, rolloff)
            H[k * M + ell, source * M + (ell - p) % M] += h * pulse * xi * theta * phi / N
    return H


def table(num_blocks, num_active):
    """Table I for any size."""
    count = 2 ** int(math.log2(math.comb(num_blocks, num_active)))
    return list(itertools.islice(itertools.combinations(range(num_blocks), num_active), count))


def blocks(scheme):
    """[subframe, block, unit]: indices into the flattened frame."""
    N, M = scheme.grid.shape
    m, n = scheme.subframe_delay_bins, scheme.subframe_doppler_bins
    result = []
    for k0, l0 in itertools.product(range(0, N, n), range(0, M, m)):
        if scheme.kind == "delay":
            result.append([[(k0 + k) * M + l0 + ell for k in range(n)] for ell in range(m)])
        elif scheme.kind == "doppler":
            result.append([[(k0 + k) * M + l0 + ell for ell in range(m)] for k in range(n)])
        else:
            result.append([[(k0 + k) * M + l0 + ell] for k in range(n) for ell in range(m)])
    return np.array(result)


def to_number(bits):
    return sum(int(bit) << place for place, bit in enumerate(reversed(bits)))


def to_bits(number, width):
    return [number >> place & 1 for place in reversed(range(width))]


def map_bits(scheme, bits):
    S, layout = points(scheme.modulation), blocks(scheme)
    patterns = table(layout.shape[1], scheme.num_active)
    stream, x = iter(bits), np.zeros(scheme.grid.num_units, complex)
    for subframe in layout:
        pattern = patterns[to_number(list(itertools.islice(stream, int(math.log2(len(patterns))))))]
        for unit in subframe[list(pattern)].ravel():
            x[unit] = S[to_number(list(itertools.islice(stream, int(math.log2(len(S))))))]
    return x.reshape(scheme.grid.shape)


def _normalised(logs):
    return np.exp(logs - logsumexp(logs, axis=-1, keepdims=True))


def _activity_layers(scheme, layout, products, q, damping, rule):
    """Steps 2 to 5 of Algorithm 1. The last axis is b = 0, 1."""
    q = (
        damping * _normalised(np.stack([products[:, 0], logsumexp(products[:, 1:], axis=1)], axis=1))
        + (1 - damping) * q
    )
    u, scores, k = np.zeros_like(q), np.zeros(layout.shape[:2]), scheme.num_active
    for beta, subframe in enumerate(layout):
        w = q[subframe].prod(axis=1)
        w /= w.sum(axis=1, keepdims=True)
        for f, block in enumerate(subframe):
            omega = np.ones(1)
            for e in range(len(subframe)):
                if e != f:
                    omega = np.convolve(omega, w[e])
            psi = np.array([omega[k], omega[k - 1]])
            scores[beta, f] = np.log(w[f, 1] * psi[1]) - np.log(w[f, 0] * psi[0])
            for c in block:
                others = q[block[block != c]]
                u[c] = psi * (others.prod(axis=0) if rule == "product" else others.sum(axis=0))
    return q, u, scores


def message_passing(scheme, algorithm, y, H, no, num_iter=10, damping=0.4, threshold=0.1, rule="product", rest=None):
    """Algorithm 1 ("mljsapd"), Algorithm 2 ("cmpd") or the classical "mp", with a pmf on every edge.

    `rest` is the part of H that has no edges and counts as Gaussian noise.
    Returns the bits, the kept posterior over [0, S] and the iterations run.
    """
    S, layout, y = points(scheme.modulation), blocks(scheme), y.ravel()
    X = np.concatenate([[0], S])
    d, c = np.nonzero(H)
    h = H[d, c]
    allowed = np.ones(len(X))
    allowed[0] = algorithm != "mp"
    p, q = np.tile(allowed / allowed.sum(), (len(h), 1)), np.full((y.size, 2), 0.5)
    previous, kept, posterior, observed, noise = 0.0, None, p[: y.size], y, no
    for iteration in range(1, num_iter + 1):
        if rest is not None:
            spread = np.mean(posterior @ np.abs(X) ** 2 - np.abs(posterior @ X) ** 2)
            y, no = observed - rest @ (posterior @ X), noise + spread * np.sum(np.abs(rest) ** 2) / y.size
        mean = h * (p @ X)
        variance = np.abs(h) ** 2 * (p @ np.abs(X) ** 2) - np.abs(mean) ** 2
        mu = (np.bincount(d, mean.real, y.size) + 1j * np.bincount(d, mean.imag, y.size))[d] - mean
        sigma = np.bincount(d, variance, y.size)[d] - variance + no
        log_v = -(np.abs((y[d] - mu)[:, None] - h[:, None] * X) ** 2) / sigma[:, None]
        products = np.stack([np.bincount(c, column, y.size) for column in log_v.T], axis=1)
        if algorithm == "mljsapd":
            q, u, scores = _activity_layers(scheme, layout, products, q, damping, rule)
        else:
            u = np.tile(allowed[:2], (y.size, 1))
            scores = (logsumexp(products[:, 1:], axis=1) - products[:, 0])[layout].mean(axis=2)
        with np.errstate(divide="ignore"):
            belief = products + np.log(u[:, np.minimum(np.arange(len(X)), 1)])
        p = damping * _normalised(belief[c] - log_v) + (1 - damping) * p
        posterior = _normalised(belief)
        eta = np.mean(posterior.max(axis=1) >= 1 - threshold)
        if kept is None or eta > previous:
            kept = posterior, scores, products
        previous = eta
        if eta == 1 or iteration == num_iter:
            break
    posterior, scores, products = kept
    patterns, bits = table(layout.shape[1], scheme.num_active), []
    for subframe, score in zip(layout, scores):
        rank = int(np.argmax([score[list(pattern)].sum() for pattern in patterns]))
        bits += to_bits(rank, int(math.log2(len(patterns))))
        for unit in subframe[list(patterns[rank])].ravel():
            bits += to_bits(int(np.argmax(products[unit, 1:])), int(math.log2(len(S))))
    return np.array(bits), posterior.reshape(*scheme.grid.shape, -1), iteration


def all_messages(num_bits):
    return np.array(list(itertools.product((0, 1), repeat=num_bits)))


def exact_llrs(messages, scores, maxlog=False):
    """From the log-probability of every message."""
    combine = np.max if maxlog else logsumexp
    return np.array([combine(scores[bit == 1]) - combine(scores[bit == 0]) for bit in messages.T])


def rayleigh_ber(snr):
    """Of BPSK, at a mean SNR per bit."""
    return (1 - np.sqrt(snr / (1 + snr))) / 2
