"""The one place where a file's bytes become text. It is read a piece at a time, however large it is."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from charset_normalizer import from_bytes

from ...errors import LatentCoTError
from ..parsing.values import MAX_ROW_CHARS

logger = logging.getLogger(__name__)

# As it stands in the file, a row may be longer: JSON can spell a character with six.
MAX_WRITTEN_CHARS = 8 * MAX_ROW_CHARS
CHUNK_BYTES = 2**19
# UTF-32's mark begins with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)] + ["gb18030"]
# Detection scores within this distance of the best are a tie.
TIE = 0.02
# Below this likeness to some language, the best match is no better than the others.
CLEAR_LANGUAGE = 0.3


def _unmarked(data: bytes) -> str:
    """UTF-16 shows itself by the zero beside every ASCII character."""
    even = data[:4096:2].count(0)
    odd = data[1:4096:2].count(0)
    if max(even, odd) > len(data[:4096]) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _code_page(data: bytes, where: str) -> str:
    """The Windows code page of a file that is not UTF-8."""
    cure = "Save it as UTF-8, or name its encoding with --encoding."
    lines = [line for line in data.splitlines() if not line.isascii()][:500]
    sample = b"\n".join(line[:2000] for line in lines)
    marks = re.findall(r"[^\x00-\x7f]", sample.decode("utf-8", "replace"))
    if marks.count("\ufffd") < len(marks) / 2 or any(line.decode("utf-8", "ignore").encode() == line for line in lines):
        raise LatentCoTError(f"{where} is not UTF-8, but other text is: the file mixes encodings. {cure}")
    # Accents and typographic marks stand alone among ASCII letters. Other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[A-Za-z][\x9c\x9f\xa3\xa5\xaf\xb3\xb9\xbf][a-z]", sample):
        return "cp1252"
    matches = list(from_bytes(sample, cp_isolation=CODE_PAGES, preemptive_behaviour=False))
    if not matches:
        raise LatentCoTError(f"{where} is neither UTF-8 nor in a Windows code page. {cure}")
    best = matches[0]
    tied = [match for match in matches if match.chaos - best.chaos < TIE and best.coherence - match.coherence < TIE]
    tied = tied if best.coherence > CLEAR_LANGUAGE else matches
    if len(tied) > 1:
        names = " or ".join(match.encoding for match in tied[:3])
        raise LatentCoTError(f"{where} is not UTF-8, and could be {names}. {cure}")
    return best.encoding


def too_long(place: str) -> LatentCoTError:
    """The error for a row that is refused before all of it has been read."""
    return LatentCoTError(f"{place}: it is longer than {MAX_ROW_CHARS:,} characters. Shorten or remove it.")


def _bytes(path: Path) -> Iterator[bytes]:
    """Pieces that end with a line where one is near, so that a code page is judged by whole characters."""
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            for data in iter(lambda: file.read(CHUNK_BYTES), b""):
                yield data + file.readline(CHUNK_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise LatentCoTError(f"{path} cannot be read: {error}.") from error


def _decoded(path: Path, encoding: str | None, warn: bool) -> Iterator[str]:
    decoder = None
    used = ""  # the decoder's encoding
    line = 1
    only_ascii = True
    data = b""
    try:
        for data in _bytes(path):
            if decoder is None:
                if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                    raise LatentCoTError(f"{path} is a workbook or an archive. Save the table as .xlsx or CSV.")
                encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), encoding)
                used = encoding or _unmarked(data)
                decoder = codecs.getincrementaldecoder(used)()
            try:
                text = decoder.decode(data)
            except UnicodeDecodeError as error:
                if encoding or used != "utf-8":
                    raise
                where = f"{path}, line {line + data.count(10, 0, error.start)}"
                # What came before was ASCII, which every code page reads alike, or else the file mixes encodings.
                used = encoding = _code_page(data if only_ascii else "é\n".encode() + data, where)
                if warn:
                    logger.warning(f"{where} is not UTF-8. Reading it as {used}; if that is wrong, pass --encoding.")
                decoder = codecs.getincrementaldecoder(used)()
                text = decoder.decode(data)
            line += text.count("\n")
            only_ascii = only_ascii and text.isascii()
            yield text
        data = b""
        yield decoder.decode(data, final=True) if decoder else ""
    except LookupError as error:
        raise LatentCoTError(f"Unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from error
    except UnicodeDecodeError as error:
        line += data.count(10, 0, error.start)
        raise LatentCoTError(f"{path}, line {line} is not valid {used}. Save the file again as UTF-8.") from error


def read_chunks(path: Path, encoding: str | None = None, warn: bool = True) -> Iterator[str]:
    """The text of a file, plain or gzipped, with `\\n` line ends and no byte-order mark."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    last_character = "\n"
    blank = 0
    for piece in _decoded(path, encoding, warn):
        # Files that were joined end to end carry a mark at the start of each part.
        text = re.sub("\n\ufeff+", "\n", last_character + newlines.decode(piece, final=not piece))[1:]
        blank = blank + len(text) if text.isspace() else 0
        if blank > MAX_WRITTEN_CHARS:
            raise too_long(f"{path} has a stretch of nothing but spaces")
        last_character = text[-1:] or last_character
        yield text.rstrip("\x1a")


def read_lines(path: Path, encoding: str | None = None, warn: bool = True) -> Iterator[str]:
    """Not `splitlines`, which also splits at separators that may stand inside a question."""
    rest = ""
    number = 1
    for chunk in read_chunks(path, encoding, warn):
        *lines, rest = (rest + chunk).split("\n")
        yield from (f"{line}\n" for line in lines)
        number += len(lines)
        if len(rest) > MAX_WRITTEN_CHARS:
            raise too_long(f"{path}, line {number}")
    yield from filter(None, [rest])


def read_text(path: Path) -> str:
    """The whole text of a small file."""
    return "".join(read_chunks(path))
