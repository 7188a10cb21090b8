"""Users' simulation functions, which other processes can import."""

import os
import signal

import numpy as np
from helpers import sky


def cmb(seed):
    if os.environ.get("KILL_AT_SEED") == str(seed):
        os.kill(os.getpid(), signal.SIGKILL)
    return sky(8, seed)


def failing(seed):
    return np.full(768, np.inf) if seed == 17 else sky(8, seed)


def dying(seed):
    os._exit(1)


def talking(seed):
    print("from Python")
    os.write(1, b"from C\n")
    return sky(16, seed)
