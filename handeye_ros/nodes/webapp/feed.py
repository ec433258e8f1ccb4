"""What the browsers are sent. Only the latest of each kind is kept, so a slow browser misses news and delays nobody."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

IMAGE = 'image'
#: Takes whether an action succeeded, and the words for it.
Answer = Callable[[bool, str], None]


@dataclass(eq=False)
class Client:
    """One open page. It asks for each image, so that none waits in a buffer and a hidden tab costs nothing."""

    wants_image: bool = False
    news: asyncio.Event = field(default_factory=asyncio.Event)
    sent: dict[str, str | bytes] = field(default_factory=dict)
    own: dict[str, str] = field(default_factory=dict)  # messages for this page alone

    def answer_to(self, action: str) -> Answer:
        """What tells this page alone how one of its actions ended."""

        def answer(success: bool, words: str) -> None:
            self.own[action] = _message('answer', {'action': action, 'success': success, 'message': words})
            self.news.set()

        return answer

    def ask_for_image(self) -> None:
        """Let the next image through."""
        self.wants_image = True
        self.news.set()


class Feed:
    """JSON texts by their kind, and one JPEG."""

    def __init__(self) -> None:
        self.clients: set[Client] = set()
        self._latest: dict[str, str | bytes] = {}

    def post(self, kind: str, data: Any) -> None:
        """Replace the message of this kind, with bytes for IMAGE and otherwise with what JSON can hold."""
        message = data if kind == IMAGE else _message(kind, data)
        if message != self._latest.get(kind):
            self._latest[kind] = message
            for client in self.clients:
                client.news.set()

    def withdraw(self, kind: str) -> None:
        """Forget a message, so that pages which open later do not get it."""
        self._latest.pop(kind, None)

    async def next_for(self, client: Client) -> str | bytes:
        """Wait for a message that this client lacks."""
        while True:
            if client.own:
                return client.own.popitem()[1]
            for kind, message in self._latest.items():
                if client.sent.get(kind) is not message and (kind != IMAGE or client.wants_image):
                    client.sent[kind] = message
                    client.wants_image &= kind != IMAGE
                    return message
            client.news.clear()
            await client.news.wait()


def _message(kind: str, data: Any) -> str:
    return json.dumps({'kind': kind, 'data': data}, allow_nan=False, separators=(',', ':'))
