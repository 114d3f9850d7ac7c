"""XML as a stream of elements, in any encoding, with no entity ever expanded or fetched."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from xml.parsers import expat

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import LENIENT_UTF8, marked_encoding
from daskdeconv.io.fs.contents import open_content
from daskdeconv.io.fs.locations import Location, printable
from daskdeconv.io.limits import MAX_TAG_BYTES
from daskdeconv.io.progress import progress

PIECE_BYTES = 2**20
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)["']""")
_BARE_AMPERSAND = re.compile(r"&(?!(?:amp|lt|gt|quot|apos|#[0-9]+|#x[0-9a-fA-F]+);)")
_CUT_SHORT = {
    expat.errors.codes[message]
    for message in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN)
}


def read_pieces(file: Location) -> Iterator[bytes]:
    """The content of a file, with a display of how much has been read."""
    size = file.fs.size(file.path) or 0
    with open_content(file) as stream, progress(f"Indexing {printable(file.name)}", size) as advance:
        while piece := stream.read(PIECE_BYTES):
            yield piece
            advance(len(piece))


def parser_for(name: object, encoding: str | None = "utf-8") -> expat.XMLParserType:
    """A parser that refuses entity declarations."""

    def refuse(*_: object) -> None:
        raise InputError(f"{name} declares XML entities, which are never expanded. Remove its DOCTYPE.")

    parser = expat.ParserCreate(encoding)
    parser.EntityDeclHandler = refuse
    return parser


def parse(
    parser: expat.XMLParserType, pieces: Iterable[bytes], name: object, after_piece: Callable[[], None] = lambda: None
) -> None:
    """Feed a whole document to `parser`, whose handlers do the work."""
    fed = 0
    try:
        for piece in pieces:
            parser.Parse(piece, False)
            fed += len(piece)
            if (fed - parser.CurrentByteIndex) % 2**32 > MAX_TAG_BYTES and parser.CurrentByteIndex != -1:
                raise InputError(f"{name} has a tag past the limit of {MAX_TAG_BYTES:,} bytes. Export it again.")
            after_piece()
        parser.Parse(b"", True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are for an unknown encoding
        fault = "is empty or truncated" if getattr(error, "code", None) in _CUT_SHORT else "is not well-formed XML"
        raise InputError(f"{name} {fault} ({error}). Copy or export it again.") from None


def utf8_pieces(pieces: Iterable[bytes], name: object) -> Iterator[bytes]:
    """The document in UTF-8, whatever it declares, with the slips of exporters that paste text into it mended."""
    decoder = None
    held = ""
    try:
        for piece in pieces:
            if decoder is None:
                decoder = _decoder(piece)
                text = decoder.decode(piece).lstrip("\ufeff \t\r\n")
            else:
                text = held + decoder.decode(piece)
            cut = text.rfind("&", -12)  # a reference may go on in the next piece
            text, held = (text, "") if cut < 0 else (text[:cut], text[cut:])
            yield _mended(text)
        yield _mended(held)
    except UnicodeError as error:
        raise InputError(f"{name} is not valid text ({error}). Copy or export it again.") from None


def _mended(text: str) -> bytes:
    return (_BARE_AMPERSAND.sub("&amp;", text) if "&" in text else text).encode()


def _decoder(head: bytes) -> codecs.IncrementalDecoder:
    if marked := marked_encoding(head):
        return codecs.getincrementaldecoder(marked)(LENIENT_UTF8 if marked == "utf-8" else "strict")
    declared = match[1].decode() if (match := _DECLARED.match(head)) else "utf-8"
    try:
        usable = b"<?xml".decode(declared) == "<?xml" and codecs.lookup(declared).name not in ("utf-8", "ascii")
    except (LookupError, UnicodeError):
        usable = False
    # Latin-1 is often declared by habit, and true Latin-1 is next to never valid as UTF-8.
    if usable and codecs.lookup(declared).name not in ("iso8859-1", "cp1252"):
        return codecs.getincrementaldecoder(declared)("replace")
    return codecs.getincrementaldecoder("utf-8")(LENIENT_UTF8)
