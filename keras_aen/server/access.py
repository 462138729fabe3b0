"""Who may ask: the address that is listened on, the `Host` header and the bearer token."""

import hmac
import ipaddress
import re
import socket
from dataclasses import dataclass, field

TOKEN_VARIABLE = "KERAS_AEN_TOKEN"
_HOST_HEADER = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]+))(?::[0-9]*)?")


@dataclass(frozen=True)
class Access:
    """Attributes:
    local_name: The name given for a loopback address, or `None` on any other address.
    token: What every request must carry, if anything.
    """

    local_name: str | None
    token: str | None = field(default=None, repr=False)

    def allows_host(self, header: str) -> bool:
        """A web page could otherwise point its own name at loopback, and read the answers."""
        if self.local_name is None:
            return True
        if not (match := _HOST_HEADER.fullmatch(header.lower())):
            return False
        name = match["ipv6"] or match["name"]
        return name in ("localhost", self.local_name.lower()) or _is_loopback(name)

    def allows_authorization(self, header: str) -> bool:
        if self.token is None:
            return True
        scheme, _, given = header.partition(" ")
        is_right = hmac.compare_digest(given.strip().encode(), self.token.encode())
        return is_right and scheme.lower() == "bearer"


def bound_socket(host: str, port: int, token: str | None) -> tuple[socket.socket, Access]:
    """It does not listen yet, so clients are refused until the model is ready."""
    host, token = host.strip("[]"), (token or "").strip() or None
    if token and not re.fullmatch(r"[!-~]+", token):
        raise ValueError(f"{TOKEN_VARIABLE} must be ASCII with no spaces, to fit in a header.")
    try:
        addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise ValueError(f"Cannot find the address of --host {host!r}: {error}") from error
    family, kind, protocol, _, address = min(addresses, key=lambda a: a[0] != socket.AF_INET)
    is_local = _is_loopback(str(address[0]))
    if not is_local and token is None:
        raise ValueError(
            f"Other machines could reach --host {host}, so it needs a token. Set {TOKEN_VARIABLE} "
            "to a long random text, which clients send as `Authorization: Bearer TOKEN`."
        )
    listener = socket.socket(family, kind, protocol)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        listener.close()
        raise OSError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Choose another --port or "
            "--host."
        ) from error
    return listener, Access(host if is_local else None, token)


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False
