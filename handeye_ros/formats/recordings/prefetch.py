"""Reading and decoding images on other threads, a bounded way ahead of the tracker."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.recordings.recording import Shot
from handeye_ros.model.limits import MEGABYTE
from handeye_ros.model.records import Frame

#: Images that are read ahead, at most, and the bytes that they may hold.
READ_AHEAD = 12
READ_AHEAD_BYTES = 32 * MEGABYTE
#: Images that are decoded ahead. The tracker takes long over some and little over others, and two even that out.
_GUESSES = 2


def wanted_frames(
    shots: Iterator[Shot], wants: Callable[[float], bool], prepare: Callable[[Frame], None] = lambda frame: None
) -> Generator[Frame | HandEyeError, None, None]:
    """The frames that `wants` asks for, or for each the reason why it cannot be had.

    `wants` is asked about every image, in order, after the frame before it was handled, so the answer
    never depends on timing. Meanwhile a thread decodes the images that are due if the pace stays the same, and
    gives them to `prepare`.
    """
    reader, decoder = ThreadPoolExecutor(1, 'read'), ThreadPoolExecutor(1, 'decode')
    ahead: deque[Future[Shot | None]] = deque([reader.submit(next, shots, None)])
    guesses: dict[Future[Shot | None], Future[Frame | HandEyeError | None]] = {}
    stride = 0
    try:
        while shot := (current := ahead.popleft()).result():
            while len(ahead) < max(1, min(READ_AHEAD, READ_AHEAD_BYTES // (shot.size + 1))):
                ahead.append(reader.submit(next, shots, None))
            guess, stride = guesses.pop(current, None), stride + 1
            if not wants(shot.stamp):
                continue
            for due in list(ahead)[stride - 1 :: stride][:_GUESSES]:
                if due not in guesses:
                    guesses[due] = decoder.submit(_load_when_read, due, prepare)
            stride = 0
            yield (guess.result() if guess and not guess.cancel() else None) or _load(shot)
    finally:
        reader.shutdown(cancel_futures=True)
        decoder.shutdown(cancel_futures=True)


def _load_when_read(read: Future[Shot | None], prepare: Callable[[Frame], None]) -> Frame | HandEyeError | None:
    shot = read.result()
    frame = _load(shot) if shot else None
    if isinstance(frame, Frame):
        prepare(frame)
    return frame


def _load(shot: Shot) -> Frame | HandEyeError:
    try:
        return shot.load()
    except HandEyeError as error:
        return error
