"""Tasks for worker processes, which have to be importable."""

import os


def shout(message):
    if message == b"poison":
        os._exit(1)
    return message.upper()
