"""Arrays that are truncated, predicted, shuffled, looked up or compressed with zstd, in mzML and imzML."""

import base64
import re
import zlib

import numpy as np
import pynumpress
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numcodecs import Zstd
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv import InputError
from daskdeconv.io.formats.psi import numpress, packing
from tests.io.specimens import assumed, profile, read, term, write_imzml, write_mzml

MZ = np.linspace(1000**0.5, 1050**0.5, 3000) ** 2
COUNTS = profile(0, MZ)


def shuffled(values):
    content = values.tobytes()
    return b"".join(content[place :: values.itemsize] for place in range(values.itemsize))


def dictionary(values):
    distinct, index = np.unique(values, return_inverse=True)
    head = np.array([16 + distinct.nbytes, len(distinct)], "<u8")
    return head.tobytes() + shuffled(distinct) + shuffled(index.astype("<u1" if len(distinct) < 256 else "<u2"))


def deltas(values):
    stored, known = values.copy(), values[1]
    for at in range(2, len(values)):
        stored[at] = values[0] + values[at] - known
        known = stored[at] + known - values[0]
    return stored.tobytes()


def misses(values):
    """Each is from the line through the values that a reader will have, after its rounding."""
    stored, known = values.copy(), values.copy()
    for at in range(2, len(values)):
        stored[at] = values[1] + values[at] - 2 * known[at - 1] + known[at - 2]
        known[at] = stored[at] + 2 * known[at - 1] - known[at - 2] - values[1]
    return stored.tobytes()


def linear(values):
    return bytes(pynumpress.encode_linear(values.astype(float), 1e5))


zstd = Zstd().encode
METHODS = {
    1003088: ("truncation and zlib", lambda values: zlib.compress(values.tobytes())),
    1003089: ("truncation, delta prediction and zlib", lambda values: zlib.compress(deltas(values))),
    1003090: ("truncation, linear prediction and zlib", lambda values: zlib.compress(misses(values))),
    1003780: ("zstd", lambda values: zstd(values.tobytes())),
    1003781: ("byte-shuffled zstd", lambda values: zstd(shuffled(values))),
    1003782: ("dictionary-encoded zstd", lambda values: zstd(dictionary(values))),
    1003783: ("MS-Numpress linear prediction compression followed by zstd", lambda values: zstd(linear(values))),
}


def write(folder, format, number, arrays, length=MZ.size):
    """A file of one spectrum, whose packed `arrays` are declared as 32-bit floats."""
    method = term(f"MS:{number}", f"{METHODS[number][0]} compression")
    texts = (base64.b64encode(array).decode() for array in arrays)
    offsets, sizes = iter([16, 16 + len(arrays[0])]), map(len, arrays)

    def edit(text):
        text = text.replace(term("MS:1000576", "no compression"), method).replace('523" name="64', '521" name="32')
        text = re.sub("(?<=<binary>)[^<]+", lambda _: next(texts), text)
        text = re.sub(r'(?<=offset" value=")\d+', lambda _: str(next(offsets)), text)
        return re.sub(r'(?<=encoded length" value=")\d+', lambda _: str(next(sizes)), text)

    spectra = [(MZ[:length], COUNTS[:length])]
    if format == "mzML":
        return write_mzml(folder / "a.mzML", spectra, compressed=False, edit=edit)
    binary = write_imzml(folder, spectra, edit=edit).with_suffix(".ibd")
    binary.write_bytes(binary.read_bytes()[:16] + b"".join(arrays))
    return binary


def packed(number):
    return [METHODS[number][1](values.astype("<f4")) for values in (MZ, COUNTS)]


@pytest.mark.parametrize("format", ["mzML", "imzML"])
@pytest.mark.parametrize("number", METHODS)
def test_each_packing_gives_back_the_spectrum(format, number, tmp_path):
    cube = read(write(tmp_path, format, number, packed(number)))
    assert_allclose(cube["mz"], MZ, rtol=3e-7)
    assert_array_equal(cube.squeeze(), COUNTS)
    assert not assumed(cube)


@pytest.mark.parametrize("format", ["mzML", "imzML"])
@pytest.mark.parametrize("number", METHODS)
def test_a_packed_array_that_is_cut_or_holds_too_much_is_refused(format, number, tmp_path):
    with pytest.raises(InputError, match="damaged"):
        read(write(tmp_path, format, number, [array[:-9] for array in packed(number)]))
    with pytest.raises(InputError, match="declared"):
        read(write(tmp_path, format, number, packed(number), length=1000))


@pytest.mark.parametrize("name", ["coordinate grid encoding", "linear prediction", "brotli compression"])
def test_an_unknown_packing_is_named(name, tmp_path):
    path = write_mzml(
        tmp_path / "a.mzML", [(MZ, COUNTS)], edit=lambda text: text.replace("<binary>", term("MS:0", name) + "<binary>")
    )
    with pytest.raises(InputError, match=f"uses {name}"):
        read(path)


@given(st.sampled_from([*packing.NUMPRESS, *packing.PREDICTIONS, "shuffle", "dictionary"]), st.binary(max_size=60))
def test_any_bytes_give_nothing_or_no_more_than_is_declared(scheme, content):
    values = packing.restored(content, scheme, np.dtype("<f4"), 10)
    assert values is None or len(values) <= 10


@pytest.mark.parametrize("piece", [1, 2, 7])
def test_numpress_may_be_cut_into_pieces_anywhere(piece, monkeypatch):
    monkeypatch.setattr(numpress, "_PIECE_BYTES", piece)
    values = np.rint(10 ** np.random.default_rng(piece).uniform(-1, 8, 200))
    content = bytes(pynumpress.encode_linear(values, 2.0))
    assert_array_equal(numpress.decode(content, "linear", 200), values)
    assert numpress.decode(content, "linear", 199) is None
