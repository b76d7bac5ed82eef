"""Running Python in a fresh process, with JAX's default flags, as a user would."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def environment(devices=1):
    flags = os.environ.get("JDPP_USERS_XLA_FLAGS", "")
    return {**os.environ, "XLA_FLAGS": flags, "PYTHONPATH": str(ROOT), "JAX_NUM_CPU_DEVICES": str(devices)}


def run_python(*arguments, devices=1, timeout=150):
    """The output of a run that must succeed."""
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, env=environment(devices), capture_output=True, text=True, timeout=timeout)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
