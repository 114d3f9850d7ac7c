"""XML as a stream of elements, in any encoding, with no entity ever expanded or fetched."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from xml.parsers import expat

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import LENIENT_UTF8, marked_encoding
from daskdeconv.io.fs.contents import open_content
from daskdeconv.io.fs.locations import Location, printable
from daskdeconv.io.limits import CHARACTERS_PER_TAG, MAX_ELEMENTS_IN_A_ROW, MAX_TAG_BYTES, MAX_XML_DEPTH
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


class Parser:
    """expat within limits. It tells of each element by its name without a namespace."""

    def __init__(self, name: object, encoding: str | None = "utf-8") -> None:
        self.start: Callable[[str, dict[str, str]], None] = lambda tag, attributes: None
        self.end: Callable[[str], None] | None = None
        self._name = name
        self._fed = 0
        self._depth = 0
        self._elements = 0  # since the last piece that had a spectrum
        self._spectra = 0
        self._spare_characters = 2 * MAX_TAG_BYTES
        self._expat = expat.ParserCreate(encoding)
        self._expat.StartDoctypeDeclHandler = self._check_doctype
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end

    @property
    def position(self) -> int:
        """Where the tag at hand starts. On Windows, expat's own count wraps around at 32 bits."""
        return self._fed - (self._fed - self._expat.CurrentByteIndex) % 2**32

    def parse(self, pieces: Iterable[bytes], count_spectra: Callable[[], int]) -> None:
        """Feed a whole document to the handlers. After each piece, `count_spectra` tells how many they have found."""
        try:
            for piece in pieces:
                self._fed += len(piece)
                self._expat.Parse(piece, False)
                self._check_size(count_spectra())
            self._expat.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are for an unknown encoding
            is_cut_short = getattr(error, "code", None) in _CUT_SHORT
            fault = "is empty or truncated" if is_cut_short else "is not well-formed XML"
            raise InputError(f"{self._name} {fault} ({error}). Copy or export it again.") from None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._elements += 1
        self._spare_characters += CHARACTERS_PER_TAG - len(tag) - sum(map(len, attributes.values()))
        self._depth += 1
        if self._depth > MAX_XML_DEPTH:
            raise InputError(f"{self._name} has elements nested past the limit of {MAX_XML_DEPTH}. Export it again.")
        self.start(tag.rpartition(":")[2] if ":" in tag else tag, attributes)

    def _end(self, tag: str) -> None:
        self._depth -= 1
        if self.end:
            self.end(tag.rpartition(":")[2] if ":" in tag else tag)

    def _check_size(self, spectra: int) -> None:
        if self._fed - self.position > MAX_TAG_BYTES and self._expat.CurrentByteIndex != -1:
            raise InputError(f"{self._name} has a tag past the limit of {MAX_TAG_BYTES:,} bytes. Export it again.")
        if self._spare_characters < 0:
            raise InputError(
                f"{self._name} has tags past the limit of {CHARACTERS_PER_TAG} characters on average. Export it again."
            )
        if spectra > self._spectra:
            self._spectra = spectra
            self._elements = 0
        if self._elements > MAX_ELEMENTS_IN_A_ROW + spectra:  # the index at the end has one for each
            raise InputError(
                f"{self._name} has more than the limit of {MAX_ELEMENTS_IN_A_ROW:,} XML elements in a row "
                "without a spectrum. Export it again."
            )

    def _check_doctype(self, root: str, system: str | None, public: str | None, has_declarations: bool) -> None:
        if has_declarations:
            raise InputError(
                f"{self._name} declares XML entities or the like, which are never expanded. Remove its DOCTYPE."
            )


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
