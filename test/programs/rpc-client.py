"""Talks to the agent RPC with Debian's python3-msgpack, and prints what it heard as JSON.

Usage: rpc-client.py HOST:PORT whole|split|merged, with a JSON list on standard input. Each item is a frame to send, or
a number: how many frames must have come, in all, before it goes on. In the end it shuts its side, and reads until the agent hangs up.
"""
import json
import socket
import sys
import time

import msgpack

host, port = sys.argv[1].split(":")
mode = sys.argv[2]
connection = socket.create_connection((host, int(port)), timeout=20)
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
unpacker = msgpack.Unpacker(raw=False)
heard = []
unsent = []


def flush():
    if mode == "merged":
        pieces = [b"".join(unsent)]
    elif mode == "split":
        pieces = [bytes([byte]) for byte in b"".join(unsent)]
    else:
        pieces = list(unsent)
    unsent.clear()
    for piece in pieces:
        connection.sendall(piece)
        time.sleep(0.001)


def receive():
    data = connection.recv(65536)
    unpacker.feed(data)
    heard.extend(unpacker)
    return bool(data)


for step in json.load(sys.stdin):
    if isinstance(step, int):
        flush()
        while len(heard) < step and receive():
            pass
    else:
        unsent.append(msgpack.packb(step))
flush()
connection.shutdown(socket.SHUT_WR)
while receive():
    pass
json.dump(heard, sys.stdout)
