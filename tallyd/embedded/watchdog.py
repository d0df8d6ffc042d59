"""A small script between the daemon and a server, which stops the server when the daemon ends.

The kernel closes the daemon's end of our standard input however the daemon dies. Unlike
PR_SET_PDEATHSIG, that works on macOS and does not depend on the thread that started us.

Arguments: DAEMON_PID LOCK_FD STOP_SIGNAL UID GID COMMAND... Prints the server's pid.
"""

import os
import select
import signal
import subprocess
import sys
import threading
from contextlib import suppress

GRACE_SECONDS = 30

# From linux/prctl.h, linux/securebits.h and linux/capability.h.
PR_CAPBSET_READ = 23
PR_SET_SECUREBITS = 28
PR_SET_NO_NEW_PRIVS = 38
PR_CAP_AMBIENT = 47
PR_CAP_AMBIENT_RAISE = 2
SECBIT_NO_SETUID_FIXUP = 4
CAP_DAC_OVERRIDE = 1
CAP_DAC_READ_SEARCH = 2
CAPABILITY_VERSION_3 = 0x20080522


def leave_root(uid: int, gid: int) -> None:
    """Become `uid`, keeping one capability: the one that passes through root's closed folders."""
    import ctypes

    libc = ctypes.CDLL(None, use_errno=True)

    def checked(result: int) -> int:
        if result < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return result

    def prctl(option: int, first: int, second: int = 0) -> int:
        return checked(libc.prctl(option, *map(ctypes.c_ulong, (first, second, 0, 0))))

    # Docker withholds the narrower of the two.
    narrow = prctl(PR_CAPBSET_READ, CAP_DAC_READ_SEARCH)
    capability = CAP_DAC_READ_SEARCH if narrow else CAP_DAC_OVERRIDE
    # Without this bit access(2), with which Postgres finds its programs, ignores capabilities.
    prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP)
    os.setgroups([])
    os.setgid(gid)
    os.setuid(uid)
    mask = 1 << capability
    header = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0)
    checked(libc.capset(header, (ctypes.c_uint32 * 6)(mask, mask, mask)))
    prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, capability)
    prctl(PR_SET_NO_NEW_PRIVS, 1)


def stop_after_daemon(daemon: int, server: subprocess.Popen[bytes], stop_signal: int) -> None:
    # A fork of the daemon may keep the pipe open, so the parent is watched as well.
    while os.getppid() == daemon and not select.select([0], [], [], 1)[0]:
        pass
    server.send_signal(stop_signal)
    server.send_signal(signal.SIGCONT)
    threading.Event().wait(GRACE_SECONDS)
    server.kill()


def main() -> int:
    daemon, lock, stop_signal, uid, gid = map(int, sys.argv[1:6])
    if uid != os.geteuid():
        try:
            leave_root(uid, gid)
        except OSError as error:
            sys.exit(
                f"Postgres refuses to run as root, and changing to user {uid} failed: {error}. "
                "Run tallyd as an ordinary user, or set DATABASE_URL."
            )
    try:
        server = subprocess.Popen(
            sys.argv[6:], stdin=subprocess.DEVNULL, stdout=sys.stderr, pass_fds=[lock]
        )
    except OSError as error:
        sys.exit(str(error))
    threading.Thread(
        target=stop_after_daemon, args=(daemon, server, stop_signal), daemon=True
    ).start()
    with suppress(BrokenPipeError):
        os.write(1, b"%d\n" % server.pid)
    return server.wait()


if __name__ == "__main__":
    sys.exit(main())
