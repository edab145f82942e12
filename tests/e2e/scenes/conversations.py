"""What the recording of conversations with pveauthd and their replay share."""

import os
import socket
import struct
import threading

from scenes.command_line import PASSWORD
from scenes.faults import add_joe
from harness import DATA, run
from harness.service import connect
from scenes.released import RELEASE
from servers.soft_key import use_samples

RECORDINGS = DATA / f"conversations-{RELEASE}"
KINDS = ["login", "browser", "question", "command", "files", "log"]
TOKEN_SECRET = "0e6a4d8c-5b7f-4c1e-9a3d-2f8b6c4e1a70"
ONE_IDENTITY_AT_A_TIME = threading.Lock()


def set_the_scene(cluster, host):
    """The node of the conversations. The recordings hold its user.cfg, so that must never change."""
    use_samples(cluster)
    cluster.replace("priv/token.cfg", add_joe(cluster).token, TOKEN_SECRET)
    cluster.add_user("ann@pve", PASSWORD)
    cluster.write("pveauth.cfg", "release: 9\n")
    host.enable_nss()


def connect_as(account, connect=connect):
    """The kernel notes a caller's ids and groups when it connects."""
    _, _, uid, gid, *_ = run("getent", "passwd", account).stdout.split(":")
    groups = [int(group) for group in run("id", "-G", account).stdout.split()]
    with ONE_IDENTITY_AT_A_TIME:
        own_groups = os.getgroups()
        os.setgroups(groups)
        os.setegid(int(gid))
        os.seteuid(int(uid))
        try:
            return connect()
        finally:
            os.seteuid(0)
            os.setegid(0)
            os.setgroups(own_groups)


def read_frame(peer):
    """A message and its attachment, as bytes. None once the peer has hung up."""
    try:
        lengths = peer.recv(8, socket.MSG_WAITALL)
    except ConnectionResetError:
        return None
    if not lengths:
        return None
    frame = []
    for length in struct.unpack("<II", lengths):
        data = b""
        while len(data) < length:
            data += (piece := peer.recv(length - len(data)))
            assert piece, "a message is cut short"
        frame.append(data)
    return frame
