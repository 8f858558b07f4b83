"""A text file as chunks of whole lines in UTF-8, whatever its packing, encoding and line ends."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from dtrs_model import InputError
from dtrs_pipeline import limits
from dtrs_pipeline.readers.files.archives import ZipPath, size_of
from dtrs_pipeline.readers.files.codepages import likely_pages
from dtrs_pipeline.readers.questions import Question, UnsureError

CHUNK_BYTES = 8 * 2**20
GZIP = b"\x1f\x8b"
# UTF-32 comes first, since its mark starts like that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
END_OF_FILE = b"\x1a\0"
NAME_THE_ENCODING = 'Save it as UTF-8, or name its encoding, as in reading.encoding = "cp1250".'


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    """Open a file for reading, through gzip if it is packed."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP) else file
    except (EOFError, zlib.error, gzip.BadGzipFile, BadZipFile) as error:
        kind = "zip" if isinstance(path, ZipPath) else "gzip"
        raise InputError(f"{path} is a damaged {kind} file ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def content_of(path: Path) -> bytes:
    """Read a whole file, for a format that cannot be read in passing."""
    if (size := size_of(path)) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes, and the limit is {limits.WORKBOOK_BYTES:,}. Unpack it "
            "first, or save it as CSV."
        )
    with unpacked(path) as file:
        return file.read()


@dataclass(frozen=True)
class Chunk:
    """Lines that end in LF, except perhaps the file's last. `plain` ones have only simple signs."""

    text: bytes
    first_line: int
    lines: int
    plain: bool


@dataclass
class TextFile:
    """`legacy` is the encoding to use if the file has no mark and is not UTF-8."""

    path: Path
    legacy: str | None = None
    notes: list[str] = field(default_factory=list)

    def chunks(self, size: int | None = None) -> Iterator[Chunk]:
        line, encoding = 1, None
        for text in self._cut(size or CHUNK_BYTES):
            if line == 1:
                text = text.removeprefix(codecs.BOM_UTF8)
            if b"\r" in text:
                text = _with_line_feeds(text)
            self._refuse_odd_lines(text, line)
            ends, special = _counts(text)
            if special and not text.isascii():
                text, encoding = self._as_utf8(text, line, encoding)
            yield Chunk(text, line, ends + (not text.endswith(b"\n")), not special)
            line += ends

    def _cut(self, size: int) -> Iterator[bytes]:
        """Cut at line ends, and outside quotes where they pair up."""
        pieces, rest = self._pieces(size), b""
        piece = next(pieces, b"")
        for following in pieces:
            if end := _last_line_end(piece, rest.count(b'"')):
                yield rest + piece[:end]
                rest = piece[end:]
            elif len(rest := rest + piece) > limits.LINE_BYTES:
                yield rest
                rest = b""
            piece = following
        if last := (rest + piece).rstrip(END_OF_FILE):
            yield last

    def _pieces(self, size: int) -> Iterator[bytes]:
        with unpacked(self.path) as file:
            piece = file.read(max(size + _to_line_end(file, size), 64))
            wide = _wide_encoding(piece)
            decoder, lines = codecs.getincrementaldecoder(wide or "ascii")(), 1
            try:
                while piece:
                    if wide:
                        piece = decoder.decode(piece).encode()
                        lines += piece.count(b"\n")
                    yield piece
                    piece = file.read(size + _to_line_end(file, size))
                decoder.decode(b"", final=True)
            except UnicodeError as error:
                before = getattr(error, "object", b"")[: getattr(error, "start", 0)]
                line = lines + before.count(b"\n")
                raise InputError(
                    f"{self.path}, near line {line}: its {wide} is damaged. Copy it again."
                ) from None

    def _as_utf8(self, text: bytes, line: int, encoding: str | None) -> tuple[bytes, str]:
        """Convert a chunk. The first that is not ASCII settles the file's `encoding`."""
        if encoding is None:
            # Other encodings form UTF-8 now and then by chance, but damaged UTF-8 mostly does.
            at = re.search(rb"[\x80-\xff]", text).start()  # type: ignore[union-attr]
            sample = text[at : at + 2**16]
            decoded = sample.decode(errors="replace")
            broken = decoded.count("\ufffd")
            sound = len(decoded) - len(decoded.encode("ascii", "ignore")) - broken
            start = max(text.rfind(b"\n", 0, at), 0)
            encoding = "utf-8" if sound >= broken else self.legacy
            encoding = encoding or self._guess(
                text[start : at + 2**16], line + text.count(10, 0, at)
            )
        try:
            decoded = text.decode(encoding)
        except UnicodeDecodeError as error:
            place = f"{self.path}, line {line + text.count(10, 0, error.start)}"
            raise InputError(f"{place}: the text is not {encoding}. {NAME_THE_ENCODING}") from None
        return (text if encoding == "utf-8" else decoded.encode()), encoding

    def _guess(self, sample: bytes, line: int) -> str:
        pages = likely_pages(sample)
        word = re.findall(rb"[^,;\t\n]{0,12}[\x80-\xff][^,;\t\n]{0,12}", sample)[0]
        readings = {page: word.decode(page, "ignore") for page in pages}
        if len(pages) != 1:
            raise UnsureError(
                f"{self.path}, line {line}: the text is not UTF-8, and its code page is unclear.",
                Question("reading.encoding", "Which code page reads right?", readings),
            )
        self.notes[:] = [
            f"The text is not UTF-8, and is read as {pages[0]}, as in {readings[pages[0]]!r}. If "
            "that looks wrong, set reading.encoding."
        ]
        return pages[0]

    def _refuse_odd_lines(self, text: bytes, line: int) -> None:
        if (at := text.find(b"\0")) >= 0:
            raise InputError(
                f"{self.path}, line {line + text.count(10, 0, at)}: there are zero bytes, so the "
                "file is damaged or is not a table. Copy or export it again."
            )
        at = 0
        while len(text) - at > limits.LINE_BYTES:
            if (end := text.rfind(b"\n", at, at + limits.LINE_BYTES + 1)) < 0:
                raise InputError(
                    f"{self.path}, line {line + text.count(10, 0, at)}: the line is longer than "
                    f"the limit of {limits.LINE_BYTES:,} bytes. Give a table with a row per line."
                )
            at = end + 1


def _with_line_feeds(text: bytes) -> bytes:
    codes = np.frombuffer(text, np.uint8)
    after = codes.take(np.flatnonzero(codes == ord("\r")) + 1, mode="clip")
    if (after == ord("\n")).all():
        return text.translate(None, b"\r")
    # CR CR LF is what comes of converting line ends twice.
    return text.replace(b"\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _counts(text: bytes) -> tuple[int, int]:
    """Count the line ends, and the other bytes up to `+`, such as quotes, or past ASCII."""
    ends = low = 0
    # As signed bytes, those past ASCII are negative. Small steps stay in the cache.
    codes = np.frombuffer(text, np.int8)
    for start in range(0, len(codes), 2**18):
        part = codes[start : start + 2**18]
        ends += int(np.count_nonzero(part == ord("\n")))
        low += int(np.count_nonzero(part <= ord("+")))
    return ends, low - ends


def _to_line_end(file: BufferedIOBase, size: int) -> int:
    """Look how far the line goes on after `size` more bytes. Whole lines need not be copied."""
    if not isinstance(file, BufferedReader):
        return 0
    start = file.tell()
    file.seek(start + size)
    more = len(file.readline(2**12))
    file.seek(start)
    return more


def _wide_encoding(start: bytes) -> str | None:
    """Tell UTF-16 and UTF-32 by their mark, or UTF-16 by a zero in every other byte."""
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = (start[first:64:2].count(0) for first in (0, 1))
    if abs(even - odd) > len(start[:64]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _last_line_end(piece: bytes, quotes_before: int) -> int:
    # A CR at the very end may be half of a CRLF.
    ending = b"\n" if b"\n" in piece else b"\r"
    end = last = piece.rfind(ending, 0, len(piece) - (ending == b"\r")) + 1
    if ending == b"\r" and last == len(piece) - 1 and piece.endswith(b"\r"):
        return 0
    quotes = quotes_before + (piece.count(b'"', 0, end) if b'"' in piece else 0)
    while quotes % 2 and end and last - end < 2**16:
        end, later = piece.rfind(ending, 0, end - 1) + 1, end
        quotes -= piece.count(b'"', end, later)
    return last if quotes % 2 else end
