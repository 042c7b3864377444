"""Every sample so far, as JSON Lines: first the settings, and then one line for each reply as it arrives."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO, NamedTuple, get_args

from filelock import FileLock, Timeout

from ..errors import LatentCoTError
from ..files import JSONObject
from .replies import Ending, Reply, Request

LOG_VERSION = 1
START_ANEW = "or choose a new --output to start anew"


class Key(NamedTuple):
    """What names a sample, wherever its question stands in the data."""

    question_hash: str
    number: int

    @classmethod
    def of(cls, request: Request) -> "Key":
        """The key of a request."""
        return cls(hashlib.sha256(request.question.encode()).hexdigest()[:32], request.number)


def log_path(output: Path) -> Path:
    """Where the samples of an output file are. Readers of data leave a file with this ending alone."""
    return output.with_name(f"{output.name}.samples")


class SampleLog:
    """Made by [`open_log`]. Only where each sample is stays in memory, since traces are long.

    Attributes:
        offsets: Where each sample's line starts.
        failed: The samples that have so far only ended in errors.
    """

    def __init__(self, path: Path, file: BinaryIO, settings: JSONObject) -> None:
        self.path = path
        self.file = file
        self.offsets: dict[Key, int] = {}
        self.failed: set[Key] = set()
        self._read(settings)

    def _check_header(self, header: JSONObject, settings: JSONObject) -> None:
        if header["format_version"] > LOG_VERSION:
            raise LatentCoTError(f"{self.path} has the newer format {header['format_version']}. Upgrade latent-cot.")
        for name, value in settings.items():
            if header["settings"][name] != value:
                raise LatentCoTError(
                    f"{self.path} was sampled with {name}={header['settings'][name]!r}, not {value!r}. Use the same "
                    f"settings, {START_ANEW}."
                )

    def _read_line(self, line: bytes, offset: int, settings: JSONObject) -> None:
        record = json.loads(line)
        if not offset:
            self._check_header(record, settings)
            return
        reply = Reply(**record["reply"])
        if reply.ending not in get_args(Ending):
            raise TypeError(reply.ending)
        self._note(Key(record["question_hash"], record["number"]), reply, offset)

    def _read(self, settings: JSONObject) -> None:
        self.file.seek(0)
        end = 0
        lacks_newline = False
        for number, line in enumerate(self.file, 1):
            try:
                if line.strip():
                    self._read_line(line, end, settings)
            except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
                # A kill may have torn the last line, which then has no ending of any kind.
                if b"\n" not in line and b"\r" not in line:
                    break
                cure = "Restore the file" if number == 1 else "Delete that line"
                raise LatentCoTError(f"{self.path}, line {number} is damaged. {cure}, {START_ANEW}.") from None
            end += len(line)
            lacks_newline = not line.endswith(b"\n")
        self.file.truncate(end)
        if not self.offsets and not self.failed:
            self.file.truncate(0)
            self._append({"format_version": LOG_VERSION, "settings": settings})
        elif lacks_newline:
            self.file.write(b"\n")

    def _note(self, key: Key, reply: Reply, offset: int) -> None:
        if reply.ending == "error":
            self.failed.add(key)
        else:
            self.failed.discard(key)
            self.offsets[key] = offset

    def _append(self, record: JSONObject) -> int:
        offset = self.file.seek(0, os.SEEK_END)
        self.file.write(json.dumps(record).encode() + b"\n")
        self.file.flush()
        os.fsync(self.file.fileno())
        return offset

    def add(self, request: Request, reply: Reply) -> None:
        """Write a reply through to the disk."""
        key = Key.of(request)
        self._note(key, reply, self._append(key._asdict() | {"reply": asdict(reply)}))

    def get(self, request: Request) -> Reply | None:
        """The reply, if there has been one."""
        offset = self.offsets.get(Key.of(request))
        if offset is None:
            return None
        self.file.seek(offset)
        return Reply(**json.loads(self.file.readline())["reply"])


@contextmanager
def open_log(output: Path, settings: JSONObject) -> Iterator[SampleLog]:
    """The samples of an output file, for one run at a time. If the run gets none, it leaves no log."""
    path = log_path(output)
    if output.exists() and not path.exists():
        raise LatentCoTError(f"{output} exists, and was not sampled here. Choose a new --output.")
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path.with_name(f".{path.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise LatentCoTError(f"Another run is writing {path}. Wait for it, or choose a new --output.") from None
    log = None
    try:
        with path.open("a+b") as file:
            log = SampleLog(path, file, settings)
            yield log
    finally:
        if log is not None and not log.offsets and not output.exists():
            # A mistyped setting must not bind the next run.
            path.unlink()
        lock.release()
