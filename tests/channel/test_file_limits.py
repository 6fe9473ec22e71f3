"""Oversized files are refused before they take the memory, and what is not wanted is not read."""

import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
from scipy.io import savemat

import sionna_otfs as so
from tests.channel.writers import read, save_mat73

PATHS = {"gain": [0.8, 0.6], "delay_ns": [0, 100], "doppler_hz": [5, -5]}
HUGE = 2**28  # doubles: 2 GiB


@pytest.fixture(autouse=True)
def _little_memory():
    import openpyxl  # noqa: F401  so that importing these is not counted

    so.load_paths  # noqa: B018

    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(name, kind, shape, content, missing=0):
    """An array in the format of version 5, whose last `missing` bytes are only promised."""
    body = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<ii", *shape)) + element(1, name) + content
    return struct.pack("<II", 14, len(body) + missing) + body


def vector(name, values):
    return matrix(name, 6, (1, len(values)), element(9, np.array(values, float).tobytes()))


def huge(name):
    return matrix(name, 6, (1, HUGE), struct.pack("<II", 9, 8 * HUGE), 8 * HUGE)


def structure(name, fields, missing=8 * HUGE):
    names = element(5, struct.pack("<i", 16)) + element(1, b"".join(key.encode().ljust(16, b"\0") for key in fields))
    return matrix(name, 2, (1, 1), names + b"".join(fields.values()), missing)


def mat_with(tmp_path, variables, *packed):
    """Whoever unpacks one of `packed` to its end finds it cut short."""
    savemat(tmp_path / "paths.mat", variables)
    content = (tmp_path / "paths.mat").read_bytes()
    streams = b"".join(struct.pack("<II", 15, len(stream)) + stream for stream in map(zlib.compress, packed))
    (tmp_path / "paths.mat").write_bytes(content[:128] + streams + content[128:])
    return tmp_path / "paths.mat"


def test_a_huge_matlab_variable_is_refused_if_wanted_and_else_not_read(tmp_path):
    with pytest.raises(ValueError, match="gain holds 268,435,456 numbers, over the limit"):
        read(mat_with(tmp_path, {"delay_ns": 0, "doppler_hz": 0}, huge(b"gain")))
    other = structure(b"results", {"samples": huge(b""), "more": b""})
    for variables in (PATHS, {"chan": PATHS}):
        assert read(mat_with(tmp_path, variables, huge(b"samples"), huge(b"rx"), other)).gain.tolist() == [[0.8, 0.6]]


def test_a_table_or_string_beside_the_paths_is_passed_over(tmp_path):
    parts = element(6, struct.pack("<II", 17, 0)), *(element(1, text) for text in (b"routes", b"MCOS", b"table"))
    table = element(14, b"".join(parts) + matrix(b"", 13, (6, 1), element(6, bytes(24))))
    for variables in (PATHS, {"chan": PATHS}):
        assert read(mat_with(tmp_path, variables, table)).ignored == ("routes",)
    with pytest.raises(ValueError, match=r"routes is a MATLAB object.*table2struct"):
        read(mat_with(tmp_path, {}, table))


def test_a_huge_field_of_a_struct(tmp_path):
    fields = {name: vector(b"", values) for name, values in PATHS.items()}
    assert read(mat_with(tmp_path, {}, structure(b"s", fields, 0))).gain.tolist() == [[0.8, 0.6]]
    for others in ({"raw": huge(b"")}, {"gain": huge(b"")}):
        with pytest.raises(ValueError, match=r"s unpacks to 2,048 MiB, over the limit of 512 MiB.*-v7.3"):
            read(mat_with(tmp_path, {}, structure(b"s", fields | others)))
    with pytest.raises(ValueError, match="gain has 268,435,456 elements"):
        read(mat_with(tmp_path, {"delay_ns": 0}, matrix(b"gain", 1, (1, HUGE), b"")))


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (matrix(b"", 1, (1, HUGE), b""), "Unable to allocate"),  # a few bytes that ask for 2 GiB
        (matrix(b"", 6, (1, 1), element(0xFFF, bytes(8))), ""),  # a type of number that SciPy looks up unchecked
    ],
    ids=["size", "type"],
)
def test_what_scipy_does_with_a_damaged_struct_stays_in_its_own_process(field, cause, tmp_path):
    with pytest.raises(ValueError, match=f"damaged or cut short .{cause}"):
        so.load_paths(mat_with(tmp_path, {}, structure(b"s", {"gain": field}, 0)))


def test_a_huge_dataset_of_version_7_3(tmp_path):
    def with_huge(name):
        return lambda file: file.create_dataset(name, (HUGE, 1), "f8", chunks=True)

    save_mat73(tmp_path / "paths.mat", PATHS, with_huge("samples"))
    assert read(tmp_path / "paths.mat").gain.tolist() == [[0.8, 0.6]]
    save_mat73(tmp_path / "paths.mat", {"delay_ns": 0}, with_huge("gain"))
    with pytest.raises(ValueError, match="gain holds 268,435,456 numbers"):
        read(tmp_path / "paths.mat")


def test_small_integers_count_as_the_complex_numbers_that_they_become(tmp_path):
    with zipfile.ZipFile(tmp_path / "paths.npz", "w") as archive:
        for name in PATHS:
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array_header_1_0(file, {"descr": "|i1", "fortran_order": False, "shape": (2**26,)})
    with pytest.raises(ValueError, match="gain holds 67,108,864 numbers"):
        read(tmp_path / "paths.npz")


def test_one_long_channel_among_many_short_ones(tmp_path):
    channel = np.r_[np.zeros(3000, int), 1:3000]
    (tmp_path / "paths.csv").write_text("channel,gain,delay_ns,doppler_hz\n" + "".join(f"{n},1,0,0\n" for n in channel))
    np.savez(tmp_path / "paths.npz", channel=channel, **dict.fromkeys(PATHS, np.ones(channel.size)))
    for name in ("paths.csv", "paths.npz"):
        with pytest.raises(ValueError, match="channels to the longest, of 3,000 paths"):
            read(tmp_path / name)


def test_text_with_too_many_lines_or_too_long_a_line(tmp_path):
    for rows, message in (("\n" * 2**23, "It has 8,388,609 lines"), ("1," * 2**20, "Line 2 has over")):
        (tmp_path / "paths.csv").write_text("gain,delay_ns,doppler_hz\n" + rows)
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "paths.csv")


def test_a_workbook_that_unpacks_to_too_much(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "paths.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/workbook.xml", "w") as file,
    ):
        for _ in range(65):
            file.write(bytes(2**20))
    with pytest.raises(ValueError, match="unpacks to 65 MiB"):
        read(tmp_path / "paths.xlsx")
