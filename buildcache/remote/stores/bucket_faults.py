"""Translating obstore's errors into faults. Their text can quote a secret, so it is searched, not shown."""

import re

from buildcache.errors import Miss
from buildcache.remote import faults
from buildcache.remote.faults import Fault
from buildcache.remote.stores import absent

_OTHER_REGION = "is in another region: set AWS_REGION to the bucket's"

# Patterns in an error's text, each with the reason that we report. The first match wins.
_CAUSES = [
    (
        "ExpiredToken|TokenRefreshRequired|Signature not valid in the specified time",
        "refused a token that has expired: log in again",
    ),
    ("RequestTimeTooSkewed", "refused the login because this machine's clock is wrong: set it"),
    (
        "configured region|PermanentRedirect|AuthorizationHeaderMalformed|IllegalLocationConstraint",
        _OTHER_REGION,
    ),
    ("NoSuchBucket", "has no such bucket: create it, or correct the URL"),
    ("ContainerNotFound", "has no such container: create it, or correct the URL"),
    ("NotValidForName|not valid for name", faults.OTHER_NAME),
    (r"InvalidCertificate\(\s*Expired", faults.EXPIRED),
    ("No CA certificates|InvalidCertificate|invalid peer certificate", faults.UNTRUSTED),
    ("InvalidContentType|received corrupt message", faults.NO_TLS),
    ("InvalidListResponse", "answers with what is no bucket's listing: correct the endpoint"),
    ("MissingEtag", "answers an upload without an ETag, so it is no bucket: correct the endpoint"),
]
_STATUS = r"status code: (\d{3})"
_RESET = "ConnectionReset|BrokenPipe|IncompleteMessage|UnexpectedEof|ConnectionAborted|Canceled|GoAway"


def diagnose(error: BaseException, writing: bool, proxy: str, may_make_bucket: bool) -> Miss:
    """Return the Fault or Miss for an obstore error. `proxy` names the proxy variable in use, if any."""
    text, name = str(error), type(error).__name__
    status = int(found[1]) if (found := re.search(_STATUS, text)) else 0
    is_absent = isinstance(error, FileNotFoundError) and not writing
    if is_absent and may_make_bucket and "NoSuchBucket" in text:  # Some servers create it on the first write.
        return absent()
    if name == "InvalidPathError" and (stray := re.search(r'Path "(.{0,200}?)"', text)):
        # obstore gives up a whole listing for one name such as `a//b`, although a bucket allows that.
        return Miss("damaged", f"the remote's stray object {stray[1]!r} hides those beside it: delete it")
    if name == "NotImplementedError":  # The user has turned conditional uploads off.
        return faults.of_status(501, writing=writing)
    for marks, what in _CAUSES:
        if re.search(marks, text):
            return faults.of_the_login(what) if what.startswith("refused") else Fault(what)
    if "<Code>RequestTimeout</Code>" in text or "IncompleteBody" in text:
        return faults.reset()
    if "EntityTooLarge" in text:
        return faults.of_status(413, writing=True)
    if is_absent:
        return absent()
    if status == 301:
        return Fault(_OTHER_REGION)
    has_no_response = not status and "HttpError" in text
    if proxy and (status == 407 or (has_no_response and not re.search(_RESET, text))):
        return faults.proxy_in(proxy)
    implied = {
        "UnauthenticatedError": 401,
        "PermissionDeniedError": 403,
        "FileNotFoundError": 404,
        "AlreadyExistsError": 409,
        "PreconditionError": 412,
    }
    if status := status or implied.get(name, 0):
        return faults.of_status(status, writing=writing)
    if "Content-Length" in text:
        return Fault("sent an object of no stated length", faults.NOTHING)
    if re.search(_RESET, text):
        return faults.reset()
    if name == "PanicException":
        return Fault("cannot be used, since its client could not start: allow more memory or threads")
    if "dns error" in text:
        return Fault(faults.UNKNOWN_HOST)
    if "ConnectionRefused" in text:
        return Fault(faults.NO_LISTENER)
    if "TimedOut" in text:
        return Fault(faults.SILENT)
    if has_no_response:
        return Fault("cannot be reached")
    return Fault(f"cannot be used, since obstore raised {name}: check the endpoint and the login")
