"""Whatever happens to a file, the outcome is a cube or an InputError."""

import re
import warnings

import numpy as np
import pytest

from daskdeconv import InputError, open_cube
from tests.io.specimens import MZ, profile, read, term, write_fid, write_imzml, write_mzml, write_text

SPECTRA = [(MZ[:48] + 0.01 * i, profile(i)[:48]) for i in range(3)]
STRIPPED = [(MZ[y > 0], y[y > 0]) for y in (profile(i, background=0) for i in range(3))]
SETTINGS = term("IMS:1000046", "pixel size", 400) + term("IMS:1000042", "max count of pixels x", 3)
NUMBERS = [
    b"0",
    b"-1",
    b"1",
    b"7",
    b"",
    b"nan",
    b"1e400",
    b"1e-320",
    b"2147483648",
    b"9223372036854775807",
    b"9" * 5000,
]


def write_zarr(folder, zarr_format):
    cube = read(write_imzml(folder.parent / "image")).drop_attrs()
    cube.to_zarr(folder, zarr_format=zarr_format, consolidated=False)


WRITERS = {
    "continuous": lambda folder: write_imzml(folder, settings=SETTINGS),
    "processed": lambda folder: write_imzml(folder, SPECTRA, mz_dtype="<f4"),
    "stripped": lambda folder: write_imzml(folder, STRIPPED, dtype="<i2"),
    "zlib": lambda folder: write_imzml(folder, SPECTRA, compressed=True),
    "mzml": lambda folder: write_mzml(folder / "a.mzML", SPECTRA),
    "plain mzml": lambda folder: write_mzml(folder / "a.mzML", SPECTRA, compressed=False),
    "text": lambda folder: [write_text(folder / f"{i}.txt", *spectrum) for i, spectrum in enumerate(SPECTRA[:2])],
    "csv": lambda folder: (folder / "a.csv").write_text("m/z;counts\n" + "".join(f'"{i},5";{i}\n' for i in range(12))),
    "bruker": lambda folder: write_fid(folder, profile(0)),
    "zarr 2": lambda folder: write_zarr(folder, 2),
    "zarr 3": lambda folder: write_zarr(folder, 3),
}


def damaged(content, rng):
    start, stop = sorted(rng.integers(0, len(content) + 1, 2))
    numbers = [match.span() for match in re.finditer(rb"(?<![\w:])[0-9]+", content)]
    match rng.integers(7):
        case 0:
            return content[:start]
        case 1:
            return content[:start] + content[stop:]
        case 2:
            return content[:stop] + content[start:]
        case 3 | 4 if numbers:
            start, stop = numbers[rng.integers(len(numbers))]
            return content[:start] + NUMBERS[rng.integers(len(NUMBERS))] + content[stop:]
    count = rng.choice([1, 1, 8])
    return content[:start] + rng.bytes(count) + content[start + count :]


@pytest.mark.parametrize("kind", WRITERS)
def test_damage_gives_a_cube_or_an_input_error(kind, tmp_path, trials=60):
    (folder := tmp_path / "source").mkdir()
    WRITERS[kind](folder)
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    refused = 0
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        file = files[rng.integers(len(files))]
        original = file.read_bytes()
        file.write_bytes(damaged(original, rng))
        with warnings.catch_warnings(action="ignore"):
            try:
                cube = open_cube(folder, duplicates="mean")
                assert (np.diff(cube["mz"]) > 0).all(), seed
                cube.data.blocks[0].compute(scheduler="synchronous")
            except InputError:
                refused += 1
            except Exception as error:
                raise AssertionError(f"seed {seed}, {file.name}") from error
        file.write_bytes(original)
    assert 0 < refused < trials
