"""Writing a file so that it is either whole or absent."""

import os
import re
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# `Path` keeps only one of an address's two slashes. A single letter is a Windows drive.
_ADDRESS = re.compile(r"(?:\w+::)*([A-Za-z][\w+.-]+):[/\\]")


class Terminated(SystemExit):
    """The process was told to end while it wrote a file. The status is the one a shell would report."""

    def __init__(self, path: object) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.message = f"terminated, so {path} was not written"


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the suffix of `path`; it replaces `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it exists and is not a regular file")
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    with _orderly_end(path):
        try:
            scratch.touch()
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                scratch.chmod(target.stat().st_mode)
            scratch.replace(target)
        except OSError as error:
            if not error.errno or os.fspath(error.filename or scratch) != os.fspath(scratch):
                raise
            raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from None
        finally:
            if scratch.exists():
                scratch.unlink()


@contextmanager
def _orderly_end(path: object) -> Iterator[None]:
    """Let SIGTERM unwind the stack, unless the program has a handler of its own."""

    def end(*_: object) -> None:
        raise Terminated(path)

    is_ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if is_ours:
        signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def local_folder(path: str | os.PathLike[str], name: str) -> Path:
    """The folder that the option `name` gives. An address would quietly become a folder such as `s3:`."""
    text = os.fspath(path)
    if address := _ADDRESS.match(text):
        raise ValueError(
            f"{name} must be a folder on this machine, got the {address[1]}:// address {text!r}; "
            "write to a local folder, and copy that afterwards"
        )
    folder = Path(text).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{name} must be a folder, but {text} is a file")
    return folder
