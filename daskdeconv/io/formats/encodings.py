"""The encodings that text files really have."""

import codecs
from collections.abc import Iterable, Iterator

LENIENT_UTF8 = "daskdeconv.cp1252"  # an error handler: bytes that are not UTF-8 are read as Windows Latin
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(LENIENT_UTF8, _as_cp1252)


def marked_encoding(head: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of wide characters."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    zeros = tuple(byte == 0 for byte in head[:4])
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get(zeros)  # type: ignore[arg-type]


def decoded(content: bytes) -> str:
    """Text of unknown encoding. Digits and separators are the same in every code page, so a wrong guess is harmless."""
    if marked := marked_encoding(content):
        return content.decode(marked, "replace").lstrip("\ufeff")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def decoded_pieces(pieces: Iterable[bytes]) -> Iterator[str]:
    """`decoded`, piece by piece. From the first piece that is not UTF-8, the text is taken as Windows Latin."""
    decoder = None
    for piece in pieces:
        if decoder is None:
            marked = marked_encoding(piece)
            decoder = codecs.getincrementaldecoder(marked or "utf-8")("replace" if marked else "strict")
        try:
            yield decoder.decode(piece)
        except UnicodeDecodeError:
            held = decoder.getstate()[0]
            decoder = codecs.getincrementaldecoder("cp1252")("replace")
            yield decoder.decode(held + piece)
    if decoder:
        yield "\ufffd" * bool(decoder.getstate()[0].strip(b"\0\x1a"))
