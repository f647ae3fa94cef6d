"""Opening a file, a pipe or an archive, and telling the format by its contents."""

import bz2
import gzip
import lzma
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from .._core.names import listing
from .settings import MAX_BYTES, MAX_DOCUMENT_BYTES, PIECE_BYTES, check_bytes

_FORMATS = {
    rb"PAR1": "Parquet",
    rb"ARROW1": "Feather",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "Stata",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"PK\x03\x04": "zip",
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
}
_UNPACKERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_UNPACK, _SAVE = "unpack it first", "save the table as CSV, xlsx or Parquet"
_MARKUP = rb'(?i:(\xef\xbb\xbf)?\s*(\[\s*[{\[]|\{\s*"|<\?xml|<!doctype|<html|<table))'
_REFUSED = {
    rb"%PDF-": "a PDF document, not a table",
    _MARKUP: f"JSON, XML or HTML: {_SAVE}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard: {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": f"a 7z, RAR or tar archive: {_UNPACK}",
    rb"\$FL[23]": f"an SPSS file: {_SAVE}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": f"a SAS file: {_SAVE}",
    rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]": f"an R data file: {_SAVE}",
    rb"SQLite format 3": f"an SQLite database: {_SAVE}",
    rb"\x89HDF|\x93NUMPY|\x80[\x02-\x05]|FEA1": f"an HDF5, NumPy, pickle or Feather version 1 file: {_SAVE}",
}
# A binary format has control characters among its first bytes. These other formats may have none.
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_TEXTUAL = re.compile(rb"%PDF-|RDA[23]\nA\n|" + _MARKUP)
_START = 4096  # bytes that show the format


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[BinaryIO, str]]:
    """The file's contents, unpacked and open to `seek`, and their format. The path "-" is standard input."""
    with ExitStack() as stack:
        source = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if not source.seekable() or source.tell():
            source = _copy(source, stack, MAX_BYTES)
        check_bytes(source.seek(0, os.SEEK_END))
        kind = _format(source, path)
        if kind != "zip" and kind not in _UNPACKERS:
            yield source, kind
            return
        try:
            inner = _member(source, path) if kind == "zip" else _UNPACKERS[kind](source)
            if inner is None:
                yield source, "workbook"
                return
            source = stack.enter_context(inner)
            inner_kind = _format(source, path)
            if inner_kind in _UNPACKERS:
                raise ValueError(f"{path} is compressed twice: {_UNPACK}")
            if inner_kind != "text":  # text is read from start to end, and the others back and forth
                source = _copy(
                    source, stack, MAX_BYTES if inner_kind in ("Parquet", "Feather") else MAX_DOCUMENT_BYTES
                )
            yield source, "workbook" if inner_kind == "zip" else inner_kind
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if getattr(error, "errno", None):  # a fault of the system's, not of the file's
                raise
            what = "xlsx workbook or zip archive" if kind == "zip" else f"{kind} file"
            raise ValueError(f"{path} is not a readable {what} ({error})") from error


def _format(source: BinaryIO, path: object) -> str:
    source.seek(0)
    start = source.read(_START)
    source.seek(0)
    has_lines = b"\n" in start or b"\r" in start or len(start) == _START
    if has_lines and not _CONTROL.search(start) and not _TEXTUAL.match(start):
        return "text"  # whose first column may be called PAR1, though a Parquet file starts so too
    for signature, description in _REFUSED.items():
        if re.match(signature, start, re.DOTALL):
            raise ValueError(f"{path} is {description}")
    return next((kind for signature, kind in _FORMATS.items() if re.match(signature, start)), "text")


def _member(source: BinaryIO, path: object) -> Any:
    """The one file in a zip archive, or None if the archive is a workbook."""
    archive = zipfile.ZipFile(source)
    if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
        return None
    if "xl/workbook.bin" in archive.namelist():
        raise ValueError(f"{path} is an xlsb workbook: {_SAVE}")
    # macOS adds hidden companions.
    members = [each for each in archive.infolist() if not re.search(r"/$|(^|/)\.[^/]*$", each.filename)]
    if len(members) != 1:
        raise ValueError(
            f"{path} holds {listing(each.filename for each in members)}, not one table: {_UNPACK}"
        )
    check_bytes(members[0].file_size)
    try:
        return archive.open(members[0])
    except RuntimeError:
        raise ValueError(f"{path} has a password or a rare kind of compression: {_UNPACK}") from None


def _copy(stream: BinaryIO, stack: ExitStack, most: int) -> BinaryIO:
    """The stream in a temporary file, which has no name and so is never left behind."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while block := stream.read(PIECE_BYTES):
        check_bytes(copy.tell() + len(block), most)
        copy.write(block)
    copy.seek(0)
    return copy
