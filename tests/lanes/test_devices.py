import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = [sys.executable, str(Path(__file__).with_name("on_devices.py"))]
# A proxy would be asked to reach the loopback address.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}


def outputs(*commands):
    processes = [
        subprocess.Popen(c, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT)
        for c in commands
    ]
    try:
        results = [process.communicate(timeout=600) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(commands), [err[-3000:] for _, err in results]
    return [out.splitlines()[-1] for out, _ in results]


@pytest.mark.long
def test_eight_devices_agree_with_one():
    assert outputs(SCRIPT) == ["7 agree on 8 devices"]


@pytest.mark.long
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    assert outputs([*SCRIPT, port, "0"], [*SCRIPT, port, "1"]) == ["1 agree on 2 devices"] * 2
