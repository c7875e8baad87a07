"""Decoding users' text files, and naming files."""

import bz2
import codecs
import gzip
import hashlib
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from itertools import chain
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import platformdirs

from adaptkit.atomic import atomic_file, atomic_folder
from adaptkit.atomic import check_writable as check_writable
from adaptkit.errors import InputError

__all__ = ["atomic_file", "atomic_folder", "cache_folder", "read_text", "safe_name", "safe_names"]

MAX_TEXT_BYTES = 1 << 30

_BLOCK_BYTES = 1 << 18
_SPOOLED_BYTES = 1 << 24
_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_ARCHIVES = {
    b"PK\x03\x04": "is not text but a zip archive. Unpack it, or export it as plain UTF-8.",
    b"\x28\xb5\x2f\xfd": "is not text but compressed with zstd. Unpack it first.",
}
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CONTROL = re.compile("[\x00-\x08]")
_UNSAFE_IN_NAME = re.compile(
    r'[\x00-\x1f\x7f\ud800-\udfff/\\:*?"<>|%]|^\.|[. ]\Z'
    r"|^(?=(?:con|prn|aux|nul|com[1-9]|lpt[1-9])(?:\.|\Z)).",  # Devices on Windows.
    re.IGNORECASE,
)
_MAX_NAME_BYTES = 200
_read: ContextVar[set[Path] | None] = ContextVar("read", default=None)


def expand_home(path: str | Path) -> Path:
    """As ``Path.expanduser``, which raises on a plain name such as ``~1.wav``."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """Read a text file, with line ends as ``\\n`` and no byte-order mark.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        encoding: The code page of a file that is not Unicode. Code pages cannot be told apart,
            so none is guessed. A file that is UTF-8, UTF-16 or UTF-32 is read as such, which
            lets one setting serve a mixture of old and new files.
    """
    return "".join(_read_pieces(Path(path), encoding, MAX_TEXT_BYTES, {}))


def read_blocks(
    path: str | Path, encoding: str | None = None, refused: Mapping[bytes, str] | None = None
) -> Generator[str, None, None]:
    """As :func:`read_text`, but in blocks of whole lines, and from a file of any size.

    Args:
        path, encoding: As in :func:`read_text`.
        refused: The first bytes of binary formats, each with what to say after the file's name.
    """
    unfinished: list[str] = []
    size = 0
    for piece in _read_pieces(Path(path), encoding, math.inf, refused or {}):
        lines, end, rest = piece.rpartition("\n")
        if end:
            yield "".join([*unfinished, lines, end])
            unfinished, size = [], 0
        unfinished.append(rest)
        check_text_size(path, size := size + len(rest))
    if size:
        yield "".join(unfinished)


@contextmanager
def noting_reads() -> Iterator[None]:
    """A context in which :func:`files_read` knows every text file that is read."""
    token = _read.set(set(files_read()))
    try:
        yield
    finally:
        _read.reset(token)


def files_read() -> set[Path]:
    return _read.get() or set()


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path], key: str = "") -> None:
    """Under whichever names or links the two are given. ``key`` is the inputs' setting."""
    present = {path.stat()[1:3]: path for path in outputs if path.is_file()}
    for path in filter(os.path.isfile, inputs if present else ()):
        if output := present.get(path.stat()[1:3]):
            raise InputError(
                f"Writing {output} would destroy {key and f'{key}='}{path}, and an input would be "
                "lost. Name another out."
            )


def check_text_size(path: str | Path, size: int, limit: float | None = None) -> None:
    """Refuse to hold more of a file's text in memory than any real input needs."""
    if size > (MAX_TEXT_BYTES if limit is None else limit):
        raise InputError(f"{path} holds over {MAX_TEXT_BYTES >> 20} MiB of text. Split it.")


def _read_pieces(
    path: Path, encoding: str | None, limit: float, refused: Mapping[bytes, str]
) -> Iterator[str]:
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, ValueError):
            raise InputError(
                f"{path}: unknown encoding '{encoding}'. Use a name such as cp1252 or shift_jis."
            ) from None
    with ExitStack() as stack:
        blocks = stack.enter_context(closing(_read_bytes(path, limit)))
        head = next(blocks, b"")
        for signature, cause in {**_ARCHIVES, **refused}.items():
            if head.startswith(signature):
                raise InputError(f"{path} {cause}")
        form = unicode_form(head)
        data: Iterable[bytes] = chain([head], blocks)
        if form is None and encoding is not None:
            # Only the last byte shows that a file is UTF-8, and a pipe cannot be read twice.
            copy = stack.enter_context(SpooledTemporaryFile(_SPOOLED_BYTES))
            try:
                for block in data:
                    copy.write(block)
            except OSError as error:
                raise InputError(
                    f"{path} cannot be copied to the temporary folder: {error.strerror}. "
                    "Save it as UTF-8, and name no encoding."
                ) from None
            form = "utf-8" if _is_utf8(_reread(copy)) else encoding
            data = _reread(copy)
        yield from _decode(data, form or "utf-8", path)


def _reread(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    return iter(lambda: file.read(_BLOCK_BYTES), b"")


def _is_utf8(blocks: Iterable[bytes]) -> bool:
    try:
        for _ in codecs.iterdecode(blocks, "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _decode(blocks: Iterable[bytes], encoding: str, path: Path) -> Iterator[str]:
    name = codecs.lookup(encoding).name
    if name in ("utf-16", "utf-32"):  # These decoders insist on a mark, and the file has none.
        encoding = f"{name}-le"
    decoder = codecs.getincrementaldecoder("utf-8" if name == "utf-8-sig" else encoding)()
    line, held = 1, ""

    def error_after(text: str, cause: str) -> InputError:
        number = line + _unify_line_ends(text).count("\n")
        return InputError(f"{path}, line {number}: {cause}")

    def refuse_controls(text: str) -> None:
        # Nine searches for a character are many times faster than one for a class.
        if any(chr(code) in text for code in range(9)) and (control := _CONTROL.search(text)):
            raise error_after(
                text[: control.start()],
                f"this is not text (control character {ord(control[0])}). "
                "Export the file as plain UTF-8.",
            )

    for block in chain(filter(None, blocks), [b""]):
        try:
            text = held + decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            # No code page is the cure for a binary file.
            refuse_controls(held + error.object.decode(encoding, "replace"))
            raise error_after(
                held + error.object[: error.start].decode(encoding, "replace"),
                f"byte 0x{error.object[error.start]:02X} is not valid {encoding}. Save the "
                "file as UTF-8, or name its code page, as in encoding=cp1252.",
            ) from None
        refuse_controls(text)
        # Files joined with `cat` have marks in the middle; DOS ended files with Ctrl-Z.
        text = text.replace("\ufeff", "")
        # What these last characters mean depends on what follows them.
        cut = max(len(text.rstrip("\r\x1a")), len(text) - 2)
        text, held = (text[:cut], text[cut:]) if block else (text.removesuffix("\x1a"), "")
        text = _unify_line_ends(text)
        line += text.count("\n")
        yield text


def _unify_line_ends(text: str) -> str:
    if "\r" not in text:
        return text
    # CR CR LF is what Python's csv module writes on Windows without newline="".
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, limit: float) -> Generator[bytes, None, None]:
    compression, size = None, 0
    if (read := _read.get()) is not None:
        read.add(path)
    try:
        check_text_size(path, path.stat().st_size, limit)
        with path.open("rb") as file:
            stream: Any = file
            for name, (signature, unpack) in _COMPRESSIONS.items():
                if re.match(signature, file.peek(10)):
                    compression, stream = name, unpack(file)
            while block := stream.read(_BLOCK_BYTES):
                check_text_size(path, size := size + len(block), limit)
                yield block
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and (error.errno or compression is None):
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        raise InputError(
            f"{path} is a damaged {compression} file ({error}). Copy it again."
        ) from None


def unicode_form(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or else the position of control bytes, gives away."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:4096]
    if not _CONTROL.search(head.decode("latin-1")) or len(data) % 2:
        return None
    for name in ("utf-32-le", "utf-32-be"):
        with suppress(UnicodeDecodeError):
            codecs.getincrementaldecoder(name)().decode(head, final=len(data) <= len(head))
            return name
    # Whatever the script, spaces and line ends are ASCII in only one of the two byte orders.
    readings = {name: head.decode(name, "replace") for name in ("utf-16-le", "utf-16-be")}
    name = max(readings, key=lambda name: sum(map(str.isascii, readings[name])))
    # A stray control byte in 8-bit text gives a reading that has lost the line ends.
    lost_lines = b"\n" in head and not re.search("[\n ]", readings[name])
    return None if lost_lines or _CONTROL.search(readings[name]) else name


def cache_folder() -> Path:
    """Where downloads and features are kept: ``ADAPTKIT_CACHE``, or the user's cache folder."""
    chosen = os.environ.get("ADAPTKIT_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("adaptkit")


def safe_name(text: str) -> str:
    """A file name for an id or a speaker. Different texts give different names.

    Characters that a file system would refuse or interpret become ``%XX``. A very long text is
    cut, and ends in a digest of the whole.
    """

    def escape(match: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in match[0].encode("utf-8", "surrogatepass"))

    name = (_UNSAFE_IN_NAME.sub(escape, text) or "%").encode()
    if len(name) > _MAX_NAME_BYTES:
        name = name[: _MAX_NAME_BYTES - 34] + b"%%" + hashlib.sha256(name).hexdigest()[:32].encode()
    return name.decode(errors="ignore")


def safe_names(texts: Iterable[str]) -> dict[str, str]:
    """A :func:`safe_name` for each text, distinct even where the file system ignores case."""
    names, taken = {}, set()
    for text in texts:
        name = safe_name(text)
        if name.casefold() in taken:
            name += "%%" + hashlib.sha256(name.encode()).hexdigest()[:8]
        taken.add(name.casefold())
        names[text] = name
    return names
