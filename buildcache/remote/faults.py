"""What went wrong with a request, and what to do about it.

A server's answer can quote a key, so none of its text is kept.
"""

from __future__ import annotations

from buildcache.errors import Miss

# What a fault puts a stop to, for a while. With BUILDS, push, pull and uploads keep trying.
NOTHING, BUILDS, WRITING, EVERYTHING = "", "busy", "read-only", "down"
ALWAYS = float("inf")

UNTRUSTED = (
    "has a certificate that is not trusted: name its authority in SSL_CERT_FILE, or install ca-certificates"
)
OTHER_NAME = "has a certificate for another name: correct the URL's host"
EXPIRED = "has a certificate that has expired: renew it"
NO_TLS = "does not speak TLS: use http://"
UNKNOWN_HOST = "cannot be reached, since its host name is not known: correct the URL"
NO_LISTENER = "cannot be reached, since nothing listens on its port: start it, or correct the URL"

_REMEDIES = {405: "allow PUT there, or turn remote_write off", 413: "raise its limit on a request's size"}


class Fault(Miss):
    """`reason` goes on from the words "the remote URL", and has any remedy after a colon.

    `retries` is how often a transfer may try again.
    """

    def __init__(self, reason: str, stops: str = EVERYTHING, retries: float = 0) -> None:
        super().__init__("remote", reason)
        self.stops = stops
        self.retries = retries


def of_status(status: int, *, writing: bool) -> Fault:
    stops, doing = (WRITING, " for writing") if writing else (EVERYTHING, "")
    if status in (401, 403):
        return Fault(f"refused the login{doing}: check the credentials and what they allow", stops)
    if writing and status in (404, 409, 423):
        # Two uploads to a WebDAV server raced to make one folder. The next try finds it there.
        return Fault(f"answered {status} for writing: check that the URL's folder exists", stops, retries=5)
    if status in (408, 429, 503):
        return Fault(f"is throttling requests ({status})", BUILDS, ALWAYS)
    if writing and status in _REMEDIES:
        return Fault(f"answered {status}{doing}: {_REMEDIES[status]}", stops)
    return Fault(f"answered {status}{doing}", stops, ALWAYS if status in (500, 502, 504) else 0)


def proxy_in(variable: str) -> Fault:
    return Fault(
        f"cannot be reached through the proxy in {variable}: correct that, or add the host to NO_PROXY"
    )


def reset() -> Fault:
    return Fault("broke off the connection", BUILDS, ALWAYS)


def broken_off() -> Fault:
    return Fault("broke off a download", NOTHING, ALWAYS)
