"""Reading whole files in any text encoding, and listing those of a folder."""

from __future__ import annotations

import codecs
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model.limits import Limit

VIDEO_SUFFIXES = ('.mp4', '.avi', '.mkv', '.mov', '.m4v', '.webm', '.mpg', '.mpeg')
#: Two cameras' images, depths, masks, poses and intrinsics are fewer.
_FILES_A_VIEW = 20

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, 'utf-32'),
    (codecs.BOM_UTF32_BE, 'utf-32'),
    (codecs.BOM_UTF16_LE, 'utf-16'),
    (codecs.BOM_UTF16_BE, 'utf-16'),
)
#: Windows' code pages, each with what a run of its letters beyond ASCII looks like; '' where that cannot tell it apart.
_CODE_PAGES = {
    'cp1252': '[\xc0-\xff\xa0\xb0\xb2\xb5\u0152-\u017e\u2013-\u20ac]{1,2}',
    'cp1251': '[\u0400-\u042f\u2116]?[\u0430-\u045f]*|[\u0400-\u042f]+',
    'cp932': '[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]+',
    'euc_kr': '[\uac00-\ud7a3]{3,}',
    'gbk': '[\xb0\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]+',
    **dict.fromkeys(('cp949', 'cp950', 'cp1250', 'cp1253', 'cp1254', 'cp1255', 'cp1256', 'cp1257', 'cp874'), ''),
}
_BEYOND_ASCII = re.compile('[^\x00-\x7f]+')
_TERMINAL_COLOUR = re.compile('\x1b\\[[0-9;]*m')
_CONTROL = re.compile('[\x00-\x08\x0e-\x1f]')


def read_bytes(path: PathLike, limit: Limit = Limit.FILE) -> bytes:
    """A file's contents, if its size is within the limit."""
    try:
        with open(path, 'rb') as file:
            size = os.fstat(file.fileno()).st_size
            data = file.read(size or limit.most + 1) if size <= limit.most else b''  # a pipe has no size
    except FileNotFoundError:
        raise HandEyeError(Input.FILE_UNREADABLE(f'There is no file {path}', 'check the path')) from None
    except IsADirectoryError:
        raise HandEyeError(Input.FILE_UNREADABLE(f'{path} is a folder', 'give a file')) from None
    except OSError as error:
        raise HandEyeError(
            Input.FILE_UNREADABLE(f'{path} cannot be read ({error.strerror})', 'check the path and its permissions')
        ) from None
    limit.require(max(size, len(data)), path)
    return data


def read_text(path: PathLike, limit: Limit = Limit.FILE, fallback: str = '') -> str:
    """A text file in whatever encoding Linux, Windows or a spreadsheet saved it, with plain line ends.

    A file that is not Unicode is read in `fallback`, or else in its likeliest code page. What does not fit is U+FFFD.
    """
    return decode_text(read_bytes(path, limit), path, fallback)


def decode_text(data: bytes, path: PathLike, fallback: str = '') -> str:
    """As `read_text`, for bytes that came from `path`."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode('utf-8', errors='replace')
        stray = text.count('\ufffd')
        if 3 * stray > len(text) - len(text.encode('ascii', errors='ignore')):  # else UTF-8 with a few stray bytes
            text = data.decode(fallback or _code_page(data, Path(path).parent), errors='replace')
    text = _TERMINAL_COLOUR.sub('', text.replace('\ufeff', '').rstrip('\x00\x1a'))
    if _CONTROL.search(text):
        raise HandEyeError(
            Input.FORMAT_UNSUPPORTED(f'{path} is not a text file', 'save it as plain text, such as CSV or YAML')
        )
    return text.replace('\r\r\n', '\n').replace('\r\n', '\n').replace('\r', '\n')


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:64]
    if start[1::2].count(0) > len(start) // 4:
        return 'utf-16-le'
    return 'utf-16-be' if start[::2].count(0) > len(start) // 4 else 'utf-8'


def _code_page(data: bytes, folder: Path) -> str:
    """The code page in which the text names the files around it, or else the first in which it looks like words."""
    sample = b'\n'.join(itertools.islice((line for line in io.BytesIO(data) if not line.isascii()), 200))
    names = itertools.islice(itertools.chain(folder.glob('*'), folder.glob('*/*')), 10_000)
    known = set(_BEYOND_ASCII.findall(unicodedata.normalize('NFC', ' '.join(path.name for path in names))))

    def evidence(page: str) -> tuple[int, bool]:
        runs = set(_BEYOND_ASCII.findall(sample.decode(page, errors='replace')))
        return len(runs & known), all(re.fullmatch(_CODE_PAGES[page], run) for run in runs)

    return max(_CODE_PAGES, key=evidence)


def natural_key(name: str) -> tuple[list[tuple[float, str]], str]:
    """Sorts 2.png before 10.png, whatever the letter case."""
    parts = re.split(r'([0-9]{1,30})', name.casefold())
    return [(int(part), '') if index % 2 else (-1, part) for index, part in enumerate(parts)], name


def list_files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """A folder's files with these suffixes, in natural order, without hidden ones."""
    try:
        found = [path for path in folder.iterdir() if path.name.lower().endswith(suffixes) and path.is_file()]
    except OSError as error:
        raise HandEyeError(
            Input.FILE_UNREADABLE(f'{folder} cannot be listed ({error.strerror})', 'check its permissions')
        ) from None
    return sorted((path for path in found if not path.name.startswith('.')), key=lambda path: natural_key(path.name))


def by_pattern(paths: Iterable[Path]) -> dict[str, list[Path]]:
    """Paths grouped by their names, in lower case and with * for each number."""
    groups: dict[str, list[Path]] = {}
    for path in paths:
        groups.setdefault(re.sub('[0-9]+', '*', path.name.lower()), []).append(path)
    return groups


def view_folders(folder: Path) -> list[Path]:
    """The subfolders that may each be one view's, in natural order: three or more, numbered, with a few files each.

    Those beside a video or images/ are other recordings.
    """
    try:
        inside = [path for path in folder.iterdir() if not path.name.startswith('.')]
        if any(path.name.lower() == 'images' or path.suffix.lower() in VIDEO_SUFFIXES for path in inside):
            return []
        found = max(by_pattern(filter(Path.is_dir, inside)).values(), key=len, default=[])
        if len(found) < 3 or any(len(os.listdir(path)) > _FILES_A_VIEW for path in found):
            return []
    except OSError:
        return []
    return sorted(found, key=lambda path: natural_key(path.name))


def numbered_files(folder: Path, suffixes: tuple[str, ...]) -> dict[str, list[Path]]:
    """By pattern, the runs of files that may have one for each view: numbered, or in the views' own folders."""
    own = [path for path in list_files(folder, suffixes) if re.search('[0-9]', path.stem)]
    below = [path for view in view_folders(folder) for path in list_files(view, suffixes)]
    return {kind: paths for files in (below, own) for kind, paths in by_pattern(files).items() if len(paths) > 1}
