"""A script that answers in the tracer's place, and allows every call: `deputy.py LISTENER NOTICE`.

With no seccomp listener, a traced process gets ENOSYS from each call that names a path. So this script serves
daemons that outlive the trace, and all processes if the tracer is killed. It imports nothing of buildcache.
"""

import fcntl
import os
import select
import struct
import sys

RECEIVE, SEND = 0xC0502100, 0xC0182101
NOTICE_BYTES = 80
RESPONSE = struct.Struct("=QqiI")
CONTINUE = 1


def let_through(listener: int, notice: int) -> None:
    try:  # noqa: SIM105 - this runs for every traced call, and `suppress` is slower
        fcntl.ioctl(listener, SEND, RESPONSE.pack(notice, 0, 0, CONTINUE))
    except OSError:
        pass  # A signal has interrupted the call.


def main(listener: int, last_notice: int) -> None:
    let_through(listener, int.from_bytes(os.pread(last_notice, 8, 0), sys.byteorder))  # It may be unanswered.
    poller = select.poll()
    poller.register(listener, select.POLLIN)
    while poller.poll()[0][1] & select.POLLIN:
        try:
            notice = fcntl.ioctl(listener, RECEIVE, bytes(NOTICE_BYTES))
        except OSError:
            continue
        let_through(listener, int.from_bytes(notice[:8], sys.byteorder))


if __name__ == "__main__" and not os.fork():
    main(*map(int, sys.argv[1:]))
