"""Who may use the page: the rules on Host, Origin and the token."""

from __future__ import annotations

import contextlib
import errno
import hmac
import ipaddress
import os
import re
import secrets
import socket
from dataclasses import dataclass
from pathlib import Path

from handeye_ros.errors import HandEyeError

#: All that a page may call.
SERVICES = ('calibrate', 'cancel', 'verify', 'take_sample', 'reset')
#: The environment variable by which the demo hands over a socket, as its nodes may have a network of their own.
SOCKET_VARIABLE = 'HANDEYE_WEB_SOCKET'
_HOST = re.compile(r'(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+))(?::[0-9]{1,5})?')
_TOKEN = re.compile(r'[A-Za-z0-9_-]{22,100}')


@dataclass(frozen=True)
class Access:
    """The rules for one listening socket. Any port may stand in Host, since SSH and containers forward ports."""

    names: frozenset[str]  # by which a browser may call this computer, besides its addresses
    token: str  # '' on loopback, where only this computer can connect

    def knows_host(self, host: str) -> bool:
        """Whether a Host header means this computer. Another site could point its own name at our address."""
        if not (match := _HOST.fullmatch(host.lower())):
            return False
        name = match['v6'] or match['name']
        try:
            return ipaddress.ip_address(name).is_loopback or bool(self.token)
        except ValueError:
            return name in self.names

    def accepts(self, token: str) -> bool:
        """Whether this token opens the page."""
        return not self.token or (token.isascii() and hmac.compare_digest(token, self.token))


def is_same_origin(origin: str, host: str) -> bool:
    """Whether a request comes from a page that was loaded from this Host, perhaps through a proxy that adds TLS."""
    return origin.lower() in (f'http://{host.lower()}', f'https://{host.lower()}')


def listen(host: str, port: int) -> socket.socket:
    """A listening socket. IPv4 is preferred where a name has both kinds of address."""
    try:
        family, *_, address = min(socket.getaddrinfo(host.strip('[]'), port, type=socket.SOCK_STREAM))
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        if getattr(error, 'errno', None) in (errno.EADDRINUSE, errno.EACCES):
            raise HandEyeError(f'Port {port} is in use or reserved: give another web_port.') from None
        raise HandEyeError(f'web_host is {host!r}: give an address of this computer, or 0.0.0.0 for all.') from None


def access_to(listener: socket.socket, host: str, token_file: Path) -> Access:
    """The rules for a socket that was bound to `host`. Anywhere but on loopback, they ask for a token."""
    if ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
        return Access(frozenset({'localhost', host.lower()}), '')
    own = socket.gethostname().lower()
    return Access(frozenset({'localhost', host.lower(), own, f'{own}.local'}), _token_in(token_file))


def address_of(listener: socket.socket, access: Access) -> str:
    """What to open in a browser."""
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        host = socket.gethostname()
    return f'http://{f"[{host}]" if ":" in host else host}:{port}/' + f'?token={access.token}' * bool(access.token)


def _token_in(path: Path) -> str:
    """The token is kept, for its owner's eyes only, so that an open page outlives a restart of the node."""
    with contextlib.suppress(OSError, ValueError):
        if path.stat().st_mode & 0o077 == 0 and _TOKEN.fullmatch(token := path.read_text().strip()):
            return token
    token = secrets.token_urlsafe(16)
    with contextlib.suppress(OSError):  # it then lasts as long as this process
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), 'w') as file:
            file.write(token)
    return token
