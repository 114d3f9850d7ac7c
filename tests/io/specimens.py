"""Files in the formats that are read, written independently of the package's own writers."""

import base64
import itertools
import re
import struct
import warnings
import zlib

import numpy as np

from daskdeconv import open_cube

IDENTITY = "0123456789abcdef0011223344556677"
MZ = 1000 + 0.25 * np.arange(200)
GRID = [(x, y) for y in (1, 2) for x in (1, 2, 3)]
TYPES = {
    "<f2": ("MS:1000520", "16-bit float"),
    "<f4": ("MS:1000521", "32-bit float"),
    "<f8": ("MS:1000523", "64-bit float"),
    "<i1": ("IMS:1100000", "8-bit integer"),
    "<i2": ("IMS:1100001", "16-bit integer"),
    "<i4": ("MS:1000519", "32-bit integer"),
    "<i8": ("MS:1000522", "64-bit integer"),
}
LABELS = {"profile": ("MS:1000128", "profile spectrum"), "centroid": ("MS:1000127", "centroid spectrum")}


def profile(number, mz=MZ, background=5):
    """Whole numbers that fit every type, and differ from one spectrum to the next."""
    centres = np.array([1008, 1020 + number % 13, 1042])[:, None]
    return np.rint(background + (60 + number % 50) * np.exp(-0.5 * ((mz - centres) / 0.75) ** 2).sum(axis=0))


def read(source, **options):
    """A computed cube. Its assumptions must be exactly the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cube = open_cube(source, **options).compute(scheduler="synchronous")
    assert [str(w.message) for w in caught if w.category is not ResourceWarning] == cube.attrs["assumptions"]
    return cube


def assumed(cube):
    return " ".join(cube.attrs["assumptions"])


def term(accession, name, value="", more=""):
    return f'<cvParam accession="{accession}" name="{name}" value="{value}"{more}/>'


def _encoding(role, dtype, compressed):
    kind = term("MS:1000514", "m/z array") if role == "mz" else term("MS:1000515", "intensity array")
    packing = term("MS:1000574", "zlib compression") if compressed else term("MS:1000576", "no compression")
    return kind + term(*TYPES[dtype]) + packing


def write_imzml(
    folder,
    spectra=None,
    *,
    pixels=None,
    dtype="<f4",
    mz_dtype="<f8",
    compressed=False,
    continuous=None,
    label="profile",
    settings="",
    edit=str,
    encoding="utf-8",
):
    """`spectra` are pairs of m/z and intensity. By default there is one `profile` for each pixel, on a shared axis."""
    if pixels is None:
        pixels = GRID if spectra is None else [(i + 1, 1) for i in range(len(spectra))]
    continuous = spectra is None if continuous is None else continuous
    spectra = [(MZ, profile(i)) for i in range(len(pixels))] if spectra is None else spectra
    binary = bytearray.fromhex(IDENTITY)

    def stored(role, values, dtype):
        content = np.asarray(values).astype(dtype).tobytes()
        content = zlib.compress(content) if compressed else content
        binary.extend(content)
        return (
            f'<binaryDataArray><referenceableParamGroupRef ref="{role}"/>'
            + term("IMS:1000102", "external offset", len(binary) - len(content))
            + term("IMS:1000103", "external array length", len(values))
            + term("IMS:1000104", "external encoded length", len(content))
            + "<binary/></binaryDataArray>"
        )

    body, axis = [], None
    for pixel, (mz, intensity) in zip(pixels, spectra, strict=True):
        axis = axis if continuous and axis else stored("mz", mz, mz_dtype)
        position = "".join(term(f"IMS:100005{k}", f"position {'xyz'[k]}", at) for k, at in enumerate(pixel))
        body.append(
            f'<spectrum id="{len(body)}"><referenceableParamGroupRef ref="all"/><scanList><scan>{position}</scan>'
            f"</scanList><binaryDataArrayList>{axis}{stored('counts', intensity, dtype)}</binaryDataArrayList>"
            "</spectrum>\n"
        )
    mode = term("IMS:1000030", "continuous") if continuous else term("IMS:1000031", "processed")
    document = f"""<?xml version="1.0" encoding="UTF-8"?>
<mzML xmlns="http://psi.hupo.org/ms/mzml"><fileDescription><fileContent>{mode}
{term("IMS:1000080", "universally unique identifier", IDENTITY)}</fileContent></fileDescription>
<referenceableParamGroupList>
<referenceableParamGroup id="mz">{_encoding("mz", mz_dtype, compressed)}</referenceableParamGroup>
<referenceableParamGroup id="counts">{_encoding("counts", dtype, compressed)}</referenceableParamGroup>
<referenceableParamGroup id="all">{term(*LABELS[label]) if label else ""}</referenceableParamGroup>
</referenceableParamGroupList><sampleList><sample id="s" name="Gießen, 20 µm"/></sampleList>
<scanSettingsList><scanSettings id="t">{settings}</scanSettings></scanSettingsList>
<run id="r"><spectrumList count="{len(body)}">
{"".join(body)}</spectrumList></run></mzML>
"""
    folder.mkdir(exist_ok=True)
    (folder / "image.ibd").write_bytes(binary)
    (folder / "image.imzML").write_bytes(edit(document).encode(encoding))
    return folder / "image.imzML"


def write_mzml(path, spectra, *, dtype="<f4", compressed=True, levels=None, edit=str, encoding="utf-8"):
    def stored(role, values, dtype):
        content = np.asarray(values).astype(dtype).tobytes()
        text = base64.b64encode(zlib.compress(content) if compressed else content).decode()
        return f"<binaryDataArray>{_encoding(role, dtype, compressed)}<binary>{text}</binary></binaryDataArray>"

    body = "".join(
        f'<spectrum id="scan={i + 1}" defaultArrayLength="{len(mz)}">{term(*LABELS["profile"])}'
        f"{term('MS:1000511', 'ms level', levels[i] if levels else 1)}<binaryDataArrayList>"
        f"{stored('mz', mz, '<f8')}{stored('counts', intensity, dtype)}</binaryDataArrayList></spectrum>\n"
        for i, (mz, intensity) in enumerate(spectra)
    )
    document = f"""<?xml version="1.0"?>
<indexedmzML><mzML><sampleList><sample id="s" name="Gießen"/></sampleList>
<run id="r"><spectrumList count="{len(spectra)}">{body}</spectrumList></run></mzML></indexedmzML>
"""
    path.write_bytes(edit(document).encode(encoding))
    return path


def write_fid(folder, counts, **changes):
    values = {"BYTORDA": 0, "TD": len(counts), "DELAY": 20000, "DW": 2, "ML1": 5.4e6, "ML2": 400, "ML3": -0.02}
    values |= changes
    folder.mkdir(parents=True, exist_ok=True)
    lines = ["##TITLE= XMASS", *(f"##${name}= {value}" for name, value in values.items()), "##END=", ""]
    (folder / "acqu").write_bytes("\r\n".join(lines).encode())
    (folder / "fid").write_bytes(np.asarray(counts).astype(">i4" if values["BYTORDA"] else "<i4").tobytes())
    return folder


def write_text(path, mz=MZ, intensity=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.column_stack([mz, profile(0, mz) if intensity is None else intensity]))
    return path


def write_mzxml(path, spectra, *, precision=64, compressed=False, scans=None):
    """`scans` holds more attributes for each scan. One of MS level 2 lies inside the one before it."""
    body = ""
    for i, (mz, intensity) in enumerate(spectra):
        content = np.column_stack([mz, intensity]).astype(f">f{precision // 8}").tobytes()
        text = base64.b64encode(zlib.compress(content) if compressed else content).decode()
        more = scans[i] if scans else 'msLevel="1"'
        scan = (
            f'<scan num="{i + 1}" peaksCount="{len(mz)}" {more}><peaks precision="{precision}" byteOrder="network" '
            f'contentType="m/z-int" compressionType="{"zlib" if compressed else "none"}">{text}</peaks></scan>'
        )
        body = body.removesuffix("</scan>") + scan + "</scan>" if 'msLevel="2"' in more else body + scan
    instrument = '<msInstrument><msModel category="msModel" value="ultraflex"/></msInstrument>'
    path.write_text(f'<?xml version="1.0"?>\n<mzXML><msRun>{instrument}{body}</msRun></mzXML>')
    return path


def write_analyze(folder, image, mz=MZ, *, dtype="<i2", stated=None):
    """`image` is (y, x, mz)."""
    order, header = dtype[0], bytearray(384)
    struct.pack_into(f"{order}i", header, 0, 384)
    struct.pack_into(f"{order}5H", header, 40, 4, stated or len(mz) % 2**16, image.shape[1], image.shape[0], 1)
    struct.pack_into(f"{order}h", header, 70, {"i2": 4, "i4": 8, "f4": 16}[dtype[1:]])
    folder.mkdir(exist_ok=True)
    (folder / "slide.hdr").write_bytes(header)
    (folder / "slide.t2m").write_bytes(mz.astype(f"{order}f4").tobytes())
    (folder / "slide.img").write_bytes(image.astype(dtype).tobytes())
    return folder / "slide.hdr"


def with_terms(*terms):
    """An edit of imzML or mzML that gives each spectrum the next of `terms`, in turn."""
    cycle = itertools.cycle(terms)
    return lambda text: re.sub(r"<spectrum [^>]*>", lambda match: match[0] + next(cycle), text)
