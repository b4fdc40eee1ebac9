"""Print the packets of `mimo-reader run --publish 5556`, until that run ends."""

import sys

import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5556")
socket.subscribe(b"")
while (message := socket.recv_json())["type"] != "end":
    for packet in message.get("packets", []):
        print(message["block"], packet["tag"], packet["sequence"], packet["payload"])
