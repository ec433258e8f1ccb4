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
import subprocess
from dataclasses import dataclass
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.live import Live

#: All that a page may call.
SERVICES = ('calibrate_unless_worse', 'accept', 'cancel', 'verify', 'take_sample', 'pause', 'resume', 'reset')
#: And all that it may set: what advice and remedies ask an operator for.
SETTINGS = (
    *('known_position_mm', 'known_distance_mm', 'known_sigma_mm', 'nominal_mount'),
    *('tolerance_mm', 'tolerance_deg', 'max_translation_mm', 'max_rotation_deg'),
)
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
            raise HandEyeError(
                Live.PAGE_UNAVAILABLE(f'Port {port} is in use or reserved', 'give another web_port')
            ) from None
        remedy = 'give an address of this computer, or 0.0.0.0 for all'
        raise HandEyeError(Live.PAGE_UNAVAILABLE(f'web_host is {host!r}', remedy)) from None


def access_to(listener: socket.socket, host: str, token_file: Path) -> Access:
    """The rules for a socket that was bound to `host`. Anywhere but on loopback, they ask for a token."""
    if ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
        return Access(frozenset({'localhost', host.lower()}), '')
    own = socket.gethostname().lower()
    return Access(frozenset({'localhost', host.lower(), own, f'{own}.local'}), _token_in(token_file))


def addresses_of(listener: socket.socket, access: Access) -> list[str]:
    """What to open in a browser: one for each network that is listened on. A tablet may not know our host name."""
    bound, port = listener.getsockname()[:2]
    hosts, is_v6 = [bound], ':' in bound
    if ipaddress.ip_address(bound).is_unspecified:
        hosts = [host for host in _own_addresses() if (':' in host) == is_v6] or ['::1' if is_v6 else '127.0.0.1']
    query = f'?token={access.token}' * bool(access.token)
    return [f'http://{f"[{host}]" if is_v6 else host}:{port}/{query}' for host in hosts]


def _own_addresses() -> list[str]:
    """Those of this computer's interfaces, but for loopback. No name is looked up."""
    try:
        return subprocess.run(['hostname', '-I'], capture_output=True, text=True).stdout.split()
    except OSError:
        return []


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
