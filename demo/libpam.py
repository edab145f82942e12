"""A login through libpam with a private service directory, which needs no root."""

import ctypes
from ctypes import POINTER, c_char_p, c_int, c_void_p
from pathlib import Path
from typing import Any, Callable

PROMPT_STYLES = (1, 2)


class Message(ctypes.Structure):
    _fields_ = [("style", c_int), ("text", c_char_p)]


class Response(ctypes.Structure):
    _fields_ = [("text", c_void_p), ("unused", c_int)]


Converse = ctypes.CFUNCTYPE(c_int, c_int, POINTER(POINTER(Message)), POINTER(POINTER(Response)), c_void_p)


class Conversation(ctypes.Structure):
    _fields_ = [("converse", Converse), ("data", c_void_p)]


def log_in(service: Path, user: str, ask: Callable[[str], str]) -> tuple[bool, str]:
    """Runs the auth and account stacks. Returns whether both passed, and libpam's words for the result."""
    libc, pam = ctypes.CDLL("libc.so.6"), ctypes.CDLL("libpam.so.0")
    libc.calloc.restype, libc.strdup.restype, pam.pam_strerror.restype = POINTER(Response), c_void_p, c_char_p

    def converse(count: int, messages: Any, responses: Any, _: int) -> int:
        responses[0] = libc.calloc(count, ctypes.sizeof(Response))
        for index in range(count):
            message = messages[index].contents
            if message.style in PROMPT_STYLES:
                responses[0][index].text = libc.strdup(ask(message.text.decode()).encode())
            else:
                print(message.text.decode())
        return 0

    conversation, handle = Conversation(Converse(converse), None), c_void_p()
    status = pam.pam_start_confdir(
        service.name.encode(), user.encode(), ctypes.byref(conversation), bytes(service.parent),
        ctypes.byref(handle),
    )
    status = status or pam.pam_authenticate(handle, 0) or pam.pam_acct_mgmt(handle, 0)
    words = pam.pam_strerror(handle, status).decode()
    pam.pam_end(handle, status)
    return status == 0, words
