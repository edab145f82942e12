"""A real server that a test can stop, hang and start again."""

import os
import signal
import subprocess
from typing import Any


class Daemon:
    _server: subprocess.Popen[Any]

    def start(self) -> None:
        raise NotImplementedError

    def stop(self) -> None:
        self._server.kill()
        self._server.wait()

    def hang(self) -> None:
        self._server.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self._server.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self) -> None:
        self._server.send_signal(signal.SIGCONT)

    def recover(self) -> None:
        """Makes it answer again, whatever a test has done to it."""
        if self._server.poll() is None:
            self.resume()
        else:
            self.start()
