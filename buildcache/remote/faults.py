"""What went wrong with a request, and what to do about it.

obstore's messages can quote a server's answer, and that can quote a key. So they are only searched, and none
of their text is kept.
"""

from __future__ import annotations

import re
from enum import Enum

from buildcache.errors import Miss


class Stops(Enum):
    """What a fault puts a stop to, for a while."""

    NOTHING = ""
    BUILDS = "busy"  # Builds skip the remote. Push, pull and uploads keep trying.
    WRITING = "read-only"
    EVERYTHING = "down"


class Fault(Miss):
    """`reason` goes on from the words "the remote URL", and has any remedy after a colon.

    `retries` is how often a transfer may try again.
    """

    def __init__(self, reason: str, stops: Stops = Stops.EVERYTHING, retries: float = 0) -> None:
        super().__init__("remote", reason)
        self.stops = stops
        self.retries = retries


ALWAYS = float("inf")

_OTHER_REGION = "is in another region: set AWS_REGION to the bucket's"

# What each cause leaves in an error's text, and what we say. The first that fits counts.
_CAUSES = [
    (
        "ExpiredToken|TokenRefreshRequired|Signature not valid in the specified time",
        "refused a token that has expired: log in again",
    ),
    ("RequestTimeTooSkewed", "refused the login because this machine's clock is wrong: set it"),
    (
        r"configured region|PermanentRedirect|AuthorizationHeaderMalformed|IllegalLocationConstraint",
        _OTHER_REGION,
    ),
    ("NoSuchBucket", "has no such bucket: create it, or correct the URL"),
    ("ContainerNotFound", "has no such container: create it, or correct the URL"),
    (
        "No CA certificates",
        "cannot be verified without CA certificates: install ca-certificates, or set SSL_CERT_FILE",
    ),
    ("NotValidForName|not valid for name", "has a certificate for another name: correct the URL's host"),
    (r"InvalidCertificate\(\s*Expired", "has a certificate that has expired: renew it"),
    (
        "InvalidCertificate|invalid peer certificate",
        "has a certificate that is not trusted: name its authority's file in SSL_CERT_FILE",
    ),
    ("InvalidContentType|received corrupt message", "does not speak TLS: use http://"),
]
_STATUS = re.compile(r"status code: (\d{3})")
_REMEDIES = {"405": "allow PUT there, or turn remote_write off", "413": "raise its limit on a request's size"}
_BUSY = ("408", "429", "503")
_FAILING = ("500", "502", "504")
_RESET = re.compile(
    "ConnectionReset|BrokenPipe|IncompleteMessage|UnexpectedEof|ConnectionAborted|Canceled|GoAway"
)


def diagnose(
    error: BaseException, *, writing: bool, scheme: str, proxy: str | None, may_make_bucket: bool
) -> Miss:
    """`proxy` is the variable that sends requests through one, if any does."""
    text, name = str(error), type(error).__name__
    status = found[1] if (found := _STATUS.search(text)) else ""
    stops, doing = (Stops.WRITING, " for writing") if writing else (Stops.EVERYTHING, "")
    is_absent = isinstance(error, FileNotFoundError) and not writing
    if is_absent and may_make_bucket and "NoSuchBucket" in text:  # Some servers make it on the first write.
        return Miss("absent", "the remote does not have it")
    for marks, what in _CAUSES:
        if re.search(marks, text):
            return Fault(what)
    if is_absent:
        return Miss("absent", "the remote does not have it")
    if status == "301" and scheme == "s3":
        return Fault(_OTHER_REGION)
    if status == "407" or (proxy and not status and not _RESET.search(text)):
        return Fault(
            f"cannot be reached through the proxy in {proxy}: correct that, or add the host to NO_PROXY"
        )
    if name in ("UnauthenticatedError", "PermissionDeniedError") or status in ("401", "403"):
        return Fault(f"refused the login{doing}: check the credentials and what they allow", stops)
    if writing and (
        "MKCOL" in text
        or status in ("404", "409", "423")
        or isinstance(error, FileNotFoundError | FileExistsError)
    ):
        # Two uploads to a WebDAV server raced to make one folder. The next try finds it there.
        return Fault(
            f"answered {status or 404} for writing: check that the URL's folder exists", stops, retries=5
        )
    if status in _BUSY:
        return Fault(f"is throttling requests ({status})", Stops.BUILDS, ALWAYS)
    if writing and status in _REMEDIES:
        return Fault(f"answered {status}{doing}: {_REMEDIES[status]}", stops)
    if status:
        return Fault(f"answered {status}{doing}", stops, ALWAYS if status in _FAILING else 0)
    if "Content-Length" in text:
        return Fault("sent an object of no stated length", Stops.NOTHING)
    if "LocalFileSystem" in text:
        what = "permissions" if "PermissionDenied" in text else "disk"
        return Fault(f"cannot be used{doing}: check its folder's {what}", stops)
    if _RESET.search(text):
        return Fault("broke off the connection", Stops.BUILDS, ALWAYS)
    if name == "PanicException":
        return Fault("cannot be used, since its client could not start: allow more memory or threads")
    if "dns error" in text:
        return Fault("cannot be reached, since its host name is not known: correct the URL")
    if "ConnectionRefused" in text:
        return Fault("cannot be reached, since nothing listens on its port: start it, or correct the URL")
    return Fault("cannot be reached")
