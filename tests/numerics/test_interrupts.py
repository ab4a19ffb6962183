"""Ctrl-C is an exception wherever it falls, and never a crash."""

import subprocess
import sys

INTERRUPTED = """
import os, signal, threading
import kaa_ray as kr

kr.reach("thermostat", steps=30)
for attempt in range(25):
    try:
        threading.Timer(0.05 + attempt / 500, os.kill, (os.getpid(), signal.SIGINT)).start()
        kr.reach("friction")
    except KeyboardInterrupt:
        print("interrupted")
"""


def test_an_interrupt_during_kernels_is_an_exception():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("interrupted") > 15  # Python drops one that falls in a finaliser.
