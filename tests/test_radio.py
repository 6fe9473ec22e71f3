"""`transmit` and `receive`, with a channel in plain NumPy between them."""

import functools
import itertools
import json
import os
import re
import tarfile
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import psutil
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from benchmarks.radio import through_channel
from sionna_otfs.cli import main
from sionna_otfs.radio import frames, recordings
from sionna_otfs.radio.recordings import Recording, open_recording, write_recording
from sionna_otfs.radio.transmit import Packet, Packing
from sionna_otfs.sweep import batches
from tests.support import ROOT, complex_normal

RELEASED = ROOT / "tests" / "data" / "recordings-cef5e96"
SCENARIO = (RELEASED / "embedded.toml").read_text()
RATE, BURST, CAPACITY = 480e3, 520 + 64 + 27, 18
CONTENT = bytes(40) + np.random.default_rng(3).bytes(330)


@pytest.fixture(scope="module")
def compiled_once():
    links, built = {}, batches.built
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "built", lambda one: links.get(one.key) or links.setdefault(one.key, built(one)))
        patch.setattr(frames, "FrameReader", functools.cache(frames.FrameReader))
        yield


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, compiled_once):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(SCENARIO)
    (tmp_path / "file").write_bytes(CONTENT)

    def run(verb, source, out, scenario="link.toml", options=""):
        return main([verb, scenario, source, "--out", out, *options.split()]), "".join(capsys.readouterr())

    return run


def save(name, samples, datatype="cf32_le", rate=RATE):
    samples.tofile(f"{name}.sigmf-data")
    with open(f"{name}.sigmf-meta", "w") as file:
        json.dump({"global": {"core:datatype": datatype, "core:sample_rate": rate}}, file)


def archive_of(*names):
    with tarfile.open("x.sigmf", "w") as archive:
        for name in names:
            save(name, np.ones(9999, "<c8"))
            archive.add(f"{name}.sigmf-data")
            archive.add(f"{name}.sigmf-meta")


def bursts_of(command, content):
    """``[frame, sample]``, at one scale for all files."""
    name = str(zlib.crc32(content))
    Path(name).write_bytes(content)
    command("transmit", name, f"{name}.npy")
    return (samples := np.load(f"{name}.npy")).reshape(-1, BURST) / abs(samples[0])


def received(command, samples, options=""):
    """The exit code, the report and the saved bytes."""
    np.save("got.npy", np.ravel(samples))
    Path("copy").unlink(missing_ok=True)
    code, text = command("receive", "got.npy", "copy", options=options)
    return code, text, Path("copy").read_bytes() if Path("copy").exists() else None


def snr_and_offset(report):
    return [int(x.replace(",", "")) for x in re.search(r"about (\S+) dB .* of (\S+) Hz", report).groups()]


def test_a_file_comes_back_byte_for_byte(command, tmp_path, rng):
    assert command("transmit", "file", "sent.sigmf-meta")[0] == 0
    sent = sigmf.fromfile("sent.sigmf-meta")  # which checks the checksum
    sent.validate()
    assert sent.sample_rate == RATE and sent.sample_count == 21 * BURST
    r = through_channel(sent.read_samples(), RATE, rng, delay=4137, gain=2000j, offset=-41e3)
    save("got", r.view(float).round().astype("<i2"), "ci16_le")
    code, text = command("receive", "got.sigmf-data", "copy")
    assert code == 0 and (tmp_path / "copy").read_bytes() == CONTENT and "21 of 21" in text, text


def test_a_truncated_recording_gives_what_it_holds_and_says_what_is_missing(command, tmp_path):
    command("transmit", "file", "sent.npy")
    samples = np.load("sent.npy")
    samples[3 * BURST + 150 : 4 * BURST - 50] = np.nan
    np.save("cut.npy", samples)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[: 128 + 8 * (10 * BURST + 150) + 3])
    code, text = command("receive", "cut.npy", "copy")
    assert (tmp_path / "copy").read_bytes() == CONTENT[:54] + bytes(CAPACITY) + CONTENT[72:180] and code == 1
    assert "9 of 21" in text and "bytes 54 to 71, 180 to 369 of 370" in text, text
    assert "ends within a frame. 1 frame(s) failed their CRC" in text


def test_noise_gets_a_message_and_a_longer_recording_takes_no_more_memory(command, tmp_path, rng):
    peaks = []
    for number, count in enumerate((1000, 40_000, 400_000)):  # the first imports
        save(f"noise{number}", complex_normal(rng, count).astype("<c8"))
        tracemalloc.start()
        code, text = command("receive", f"noise{number}.sigmf-meta", "copy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert code == 2 and "no preamble stands out of the noise" in text and not (tmp_path / "copy").exists()
    assert peaks[2] < peaks[1] + 1e6  # the further samples take 2.9 MB


@pytest.mark.parametrize(
    ("make", "source", "message"),
    [
        (lambda: save("x", np.ones(9999, "<c8"), rate=4e5), "x.sigmf-meta", "400,000 Hz, and this link needs 480,000"),
        (lambda: save("x", np.ones(0, "<c8")), "x.sigmf-meta", "is empty"),
        (lambda: np.save("x", []), "x.npy", "is empty"),
        (lambda: open("x.npy", "w").close(), "x.npy", "is empty"),
        (lambda: np.save("x", np.ones(99, complex)), "x.npy", "only 99 samples"),
        (lambda: np.save("x", np.ones(9999)), "x.npy", "Save complex"),
        (lambda: np.save("x", np.ones((2, 9999), complex)), "x.npy", "Set antennas.num_rx = 2"),
        (lambda: save("x", np.ones(9999, "<f4"), "rf32_le"), "x.sigmf-meta", "its samples are real"),
        (lambda: open("x.sigmf-meta", "w").close(), "x.sigmf-meta", "line 1 of its metadata is not valid JSON"),
        (lambda: None, "x.sigmf-meta", "No such file"),
        (lambda: save("x", np.ones(9999, "<c8"), "complex64"), "x.sigmf-meta", "SigMF has no such name"),
        (lambda: archive_of("a", "b"), "x.sigmf", "it holds 2 recordings. Unpack it"),
        (lambda: None, "file", "must end in"),
    ],
)
def test_a_recording_that_cannot_be_used_gets_a_message(command, make, source, message):
    make()
    code, text = command("receive", source, "copy")
    assert code == 2 and message in text and text.count("\n") == 1, text


def test_nothing_is_overwritten_and_a_link_needs_an_estimator(command, tmp_path):
    (tmp_path / "sent.sigmf-data").write_text("kept")
    assert "is not overwritten" in command("transmit", "file", "sent.sigmf-meta")[1]
    (tmp_path / "told.toml").write_text("seed = 1")
    assert 'Set csi.kind = "smoothed"' in command("transmit", "file", "new.npy", "told.toml")[1]


@pytest.mark.parametrize("suffix", [".npy", ".sigmf", ".sigmf-meta", ".cfile", ".rows.npy", ".fortran.npy"])
def test_each_format_holds_several_antennas(suffix, tmp_path, rng):
    samples, path = complex_normal(rng, 50, 3).astype("<c8"), tmp_path / f"x{suffix}"
    if suffix.count(".") == 2:
        np.save(path, np.ascontiguousarray(samples.T) if "rows" in suffix else samples.T.astype(">c16"))
    else:
        write_recording(path, [samples[:20], samples[20:]], samples.shape, RATE, "")
    np.testing.assert_array_equal(
        open_recording(path, num_antennas=3 if suffix == ".cfile" else 1).read(45, 7),
        np.pad(samples[45:].T, [(0, 0), (0, 2)]),
    )
    assert all(file.stem == path.stem for file in tmp_path.iterdir())


@given(st.integers(104, 400), st.binary(max_size=90), st.integers(0, 95))
def test_packets_rebuild_any_file_and_the_crc_finds_a_wrong_bit(num_bits, content, wrong):
    packing, parts = Packing(num_bits), []
    for number in range(packing.num_frames(len(content))):
        bits = packing.packed(Packet(len(content), 7, number, content[number * packing.capacity :][: packing.capacity]))
        parts.append(packing.unpacked(bits).content)
        bits[wrong] ^= 1
        assert len(bits) == num_bits and packing.unpacked(bits) is None
    assert b"".join(parts) == content and packing.unpacked(np.zeros(num_bits)) is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_metadata_as_other_programs_write_it(encoding, tmp_path):
    fields = '"core:datatype": "cu8", "core:sample_rate": 4.8e5, "core:num_channels": 2.0, "core:author": "Zoë"'
    (tmp_path / "x.sigmf-meta").write_text('{"global": {' + fields + "}}\r\n", encoding)
    (tmp_path / "x.sigmf-data").write_bytes(bytes([128, 192, 64, 128, 0]))  # it ends within a sample
    recording = open_recording(tmp_path / "x.sigmf-meta")
    assert recording[:3] == (1, 2, RATE) and recording.read(0, 1).tolist() == [[0.5j], [-0.5]]


@pytest.mark.parametrize("name", ["radio.sigmf-meta", "embedded.npy", "coded.npy", "superimposed.sigmf"])
def test_what_an_earlier_release_sent_is_still_decoded(command, name):
    path = RELEASED / name
    code, text = command("receive", str(path), "copy", "radio" if "radio" in name else str(path.with_suffix(".toml")))
    assert code == 0 and Path("copy").read_bytes() == path.with_name("message.txt").read_bytes(), text


@pytest.mark.parametrize("dc", [0.0, 0.05, 3 - 4j])
def test_a_dc_offset_costs_nothing_and_the_report_is_of_good_frames_only(command, rng, dc):
    bursts = bursts_of(command, CONTENT[:90])
    r = np.concatenate([bursts, bursts]).ravel()
    r = r * np.exp(2j * np.pi * np.repeat([3e3, -50e3], bursts.size) / RATE * np.arange(r.size))
    r += dc + 0.01 * complex_normal(rng, r.size)
    r.reshape(-1, BURST)[5:, 100:] += 9 * complex_normal(rng, 5, BURST - 100)  # these keep only their preambles
    code, text, copy = received(command, np.pad(r, 700))  # as a radio fills what it has lost
    assert (code, copy) == (0, CONTENT[:90]), text
    # Subtracting each burst's mean would give 28 dB. The preambles alone tell the SNR to about 0.4 dB.
    assert snr_and_offset(text) == [pytest.approx(40, abs=1), pytest.approx(3e3, abs=300)]


def test_a_recording_with_i_and_q_swapped_is_decoded_and_named(command, rng):
    r = through_channel(bursts_of(command, CONTENT[:90]).ravel(), RATE, rng, delay=99, gain=1, offset=20e3)
    code, text, copy = received(command, r.imag + 1j * r.real)
    assert (code, copy) == (0, CONTENT[:90]) and "I and Q swapped" in text, text
    assert "swapped" not in received(command, r)[1]


def test_two_files_of_one_size_are_never_mixed(command, rng, monkeypatch):
    first, others = CONTENT[:72], (rng.bytes(72) for _ in itertools.count())
    second = next(one for one in others if zlib.crc32(one) % 256 == zlib.crc32(first) % 256)
    a, b = bursts_of(command, first), bursts_of(command, second)
    assert received(command, [*a[:2], *b[2:]])[::2] == (1, first[:36])

    # Earlier releases sent only the last byte of the CRC, which these files share.
    monkeypatch.setattr("sionna_otfs.radio.transmit.crc_of", lambda file: zlib.crc32(file.read()) % 256)
    for old in Path().glob("[0-9]*.npy"):
        old.unlink()
    a, b = bursts_of(command, first), bursts_of(command, second)
    code, text, copy = received(command, [*a, *b[:3]])
    assert (code, copy) == (0, first) and "3 frame(s) of another file" in text, text
    assert received(command, [a[1], a[3], *b])[::2] == (1, bytes(18) + first[18:36] + bytes(18) + first[54:])
    assert received(command, [a[1], a[3], *b, *a])[::2] == (0, first)
    code, text, copy = received(command, [*a[:2], *b[2:]])
    assert (code, copy) == (2, None) and "do not give the file's CRC" in text, text


@pytest.mark.parametrize(("rate", "up", "down"), [(4.8e6, 10, 1), (480_769, 625, 624), (476_190, 125, 126)])
def test_a_recording_at_another_rate_is_resampled(command, rng, rate, up, down):
    r = through_channel(bursts_of(command, CONTENT[:90]).ravel(), RATE, rng, delay=99, gain=1, offset=9e3)
    save("got", resample_poly(r, up, down)[3:].astype("<c8"), rate=rate)
    code, text = command("receive", "got.sigmf-meta", "copy")
    assert code == 0 and Path("copy").read_bytes() == CONTENT[:90], text
    assert snr_and_offset(text)[1] == pytest.approx(9e3, abs=1200)  # the paths' own shifts reach 1,000 Hz


def test_both_ends_filters_together_are_the_links_pulse_across_blocks(rng, monkeypatch):
    monkeypatch.setattr(recordings, "_BLOCK", 100)
    x = np.pad(complex_normal(rng, 150, 2), [(20, 20), (0, 0)])
    sent = recordings.resampled(Recording(190, 2, 3.0, lambda start, count: x[start:][:count]), 7.0, 3.0, 0.4)
    late = sent._replace(piece=lambda start, count: sent.read(start - 1, count).T)
    got = recordings.resampled(late, 3.0, 3.0, 0.4).read(0, 190)
    t = np.arange(190)[:, None] - np.arange(190) - 3 / 7
    np.testing.assert_allclose(got.T, np.sinc(t) * np.cos(0.4 * np.pi * t) / (1 - (0.8 * t) ** 2) @ x, atol=5e-3)


@pytest.mark.parametrize(
    ("name", "options", "component", "zero", "full_scale"),
    [
        ("x.cfile", "", "<f4", 0, 1),
        ("x.dat", "--datatype ci16_le --sample-rate 2e6", "<i2", 0, 2**15),
        ("x.cu8", "--sample-rate 1.024e6", "u1", 128, 128),
        ("x.iq", "--datatype ci16_be --sample-rate 480769", ">i2", 0, 2**15),
    ],
)
def test_raw_files_go_both_ways_with_a_peak_under_full_scale(command, name, options, component, zero, full_scale):
    Path("file").write_bytes(CONTENT[:90])
    assert command("transmit", "file", name, options=options)[0] == 0
    samples = ((np.fromfile(name, component).astype(float) - zero) / full_scale).view(complex)
    rate = float(options.split()[-1]) if options else RATE
    assert np.abs(samples).max() == pytest.approx(0.7, abs=0.01)
    assert 0 <= samples.size * RATE / rate - 5 * BURST < 250
    code, text = command("receive", name, "copy", options=options)
    assert code == 0 and Path("copy").read_bytes() == CONTENT[:90] and snr_and_offset(text)[0] > 25, text


def test_a_wrong_type_or_rate_gets_a_message(command, rng):
    (1000 * complex_normal(rng, 3000)).view(float).astype("<i2").tofile("x.dat")
    assert "--sample-rate is 480000, that --datatype is cf32_le" in command("receive", "x.dat", "copy")[1]
    for options, message in (("--sample-rate 2.4", "it is in hertz"), ("--datatype ci8", "Leave out --datatype")):
        assert message in command("transmit", "file", "new.npy", options=options)[1]
    assert sorted(os.listdir()) == ["file", "link.toml", "x.dat"]


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_sigmf_agrees_with_its_own_library_and_is_closed_before_it_is_moved(suffix, tmp_path, rng, monkeypatch):
    def replace(source, target):
        process = psutil.Process()
        held = [*process.open_files(), *(process.memory_maps() if psutil.LINUX else [])]
        assert [one.path for one in held if str(tmp_path) in one.path] == []
        os.rename(source, target)

    monkeypatch.setattr(os, "replace", replace)
    samples, path = rng.integers(-99, 99, (40, 2, 2)) @ [1, 1j] / 128, tmp_path / f"a.b{suffix}"
    write_recording(path, [samples], samples.shape, RATE, "", "ci8")
    theirs = sigmf.fromfile(path)  # which checks the checksum
    np.testing.assert_array_equal(theirs.read_samples(), samples)
    sigmf.fromarray(samples.astype("<c8").ravel()).tofile(tmp_path / "theirs.sigmf.gz")
    np.testing.assert_array_equal(open_recording(path, tmp_path).read(0, 40).T, samples)
    np.testing.assert_array_equal(
        open_recording(tmp_path / "theirs.sigmf.gz", tmp_path).read(0, 80)[0], samples.ravel()
    )


@pytest.mark.parametrize("cut", [0, 1, 45, 53, 60])
def test_the_headers_of_all_captures_are_left_out(tmp_path, rng, cut):
    samples, sizes = complex_normal(rng, 30).astype("<c8"), {0: 16, 7: 3, 8: 0, 25: 11}
    parts = [b"h" * sizes.get(number, 0) + sample.tobytes() for number, sample in enumerate(samples)]
    content = b"".join(parts)[: -cut or None]
    (tmp_path / "x.bin").write_bytes(content + b"end")
    captures = [{"core:sample_start": start, "core:header_bytes": size} for start, size in sizes.items()]
    fields = {"core:datatype": "cf32_le", "core:dataset": "x.bin", "core:trailing_bytes": 3}
    (tmp_path / "x.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    recording, count = open_recording(tmp_path / "x.sigmf-meta"), sum(np.cumsum([*map(len, parts)]) <= len(content))
    assert recording.num_samples == count
    for start in range(count):
        np.testing.assert_array_equal(recording.read(start, count - start)[0], samples[start:count])
