"""`Fault`, the error of a failed request, and the message and retry policy for each cause.

A server's response can quote a secret key, so none of its text is kept.
"""

from __future__ import annotations

from buildcache.errors import Miss

# The work that a fault suspends for a while (its cooldown). BUILDS stops look-ups, not push, pull or uploads.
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
SILENT = "is too slow, or hangs"
A_PAGE = "answers with a web page, such as a sign-in page: give it a login, or correct the URL"
KEEPS_NOTHING = "says that it takes uploads, but does not give them back: correct the URL or the login"
LONG_PAUSE = "is throttling requests, and asks for a longer pause than we wait: try again later"

_REMEDIES = {405: "allow PUT there, or turn remote_write off", 413: "raise its limit on a request's size"}


class Fault(Miss):
    """A failed request. `reason` completes the sentence "the remote URL ...", with any remedy after a colon.

    `stops` names the work that the cooldown suspends, and `retries` is how often a transfer may try again.
    `sent` describes the upload, if there was one. `status` and `retry_after` come from the HTTP response.
    """

    is_of_the_login = may_be_of_the_object = may_be_there = False
    sent: str | None = None
    status = 0
    retry_after = 0.0

    def __init__(self, reason: str, stops: str = EVERYTHING, retries: float = 0) -> None:
        super().__init__("remote", reason)
        self.stops = stops
        self.retries = retries

    def of_the_object(self) -> Fault:
        """Return this fault reworded to blame one object, so that the rest of the remote stays in use."""
        cause = "refused it" if self.is_of_the_login or self.may_be_there else self.reason.partition(":")[0]
        remedy = f": {_REMEDIES[413]}" if "413" in cause else ""
        when = f"sent {self.sent}" if self.sent else "asked for it"
        return Fault(f"{cause.removesuffix(' for writing')} when {when}{remedy}", NOTHING)


def of_status(status: int, *, writing: bool) -> Fault:
    stops, doing = (WRITING, " for writing") if writing else (EVERYTHING, "")
    if status in (408, 429, 503):
        return Fault(f"is throttling requests ({status})", BUILDS, ALWAYS)
    if status in (401, 403):
        fault = of_the_login(f"refused the login{doing}: check the credentials and what they allow", stops)
    elif writing and status in (404, 409, 423):
        # Two uploads to a WebDAV server raced to make one folder. The next try finds it there.
        fault = Fault(f"answered {status} for writing: check that the URL's folder exists", stops, retries=5)
    elif writing and status in _REMEDIES:
        fault = Fault(f"answered {status}{doing}: {_REMEDIES[status]}", stops)
    else:
        fault = Fault(f"answered {status}{doing}", stops, ALWAYS if status in (500, 502, 504) else 0)
    fault.may_be_of_the_object, fault.may_be_there = status != 401, status in (403, 409, 412)
    fault.status = status
    return fault


def of_the_login(reason: str, stops: str = EVERYTHING) -> Fault:
    fault = Fault(reason, stops)
    fault.is_of_the_login = True
    return fault


def proxy_in(variable: str, response: str = "") -> Fault:
    proxy = f"the proxy in {variable}, which {response}" if response else f"the proxy in {variable}"
    return Fault(f"cannot be reached through {proxy}: correct that, or add the host to NO_PROXY")


def reset() -> Fault:
    fault = Fault("broke off the connection", BUILDS, ALWAYS)
    fault.may_be_of_the_object = True  # Some servers refuse a large upload in this way.
    return fault


def broken_off() -> Fault:
    fault = Fault("broke off a download", NOTHING, ALWAYS)
    fault.may_be_of_the_object = True
    return fault
