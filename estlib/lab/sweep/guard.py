"""A script that runs a kernel for as long as its own standard input stays open.

The system closes that pipe when the sweep dies, even by SIGKILL. The guard is a process of its
own, so it can act while the kernel is deep in compiled code.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress


def guard(scratch: str, *command: str) -> None:
    import psutil

    def die_with_guard() -> None:
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG

    def watch() -> None:
        os.read(0, 1)
        for process in reversed(psutil.Process().children(recursive=True)):  # the kernel last
            with suppress(psutil.Error):
                process.kill()

    signal.signal(signal.SIGINT, lambda *_: None)  # that one is meant for the kernel
    first = die_with_guard if sys.platform == "linux" else None
    kernel = subprocess.Popen(command, stdin=subprocess.DEVNULL, preexec_fn=first, close_fds=False)
    threading.Thread(target=watch, daemon=True).start()
    kernel.wait()
    shutil.rmtree(scratch, ignore_errors=True)
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)  # whatever the notebook left in the background


if __name__ == "__main__":
    guard(*sys.argv[1:])
