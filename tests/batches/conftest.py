"""A dask scheduler, its workers and an S3 server, each a process of its own on loopback."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time

import pytest

PATIENCE_SECONDS = 120


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError, ValueError):
            if value := condition():
                return value
        time.sleep(0.05)
    raise TimeoutError


@pytest.fixture
def start(tmp_path):
    """Starts a Python module, and stops it after the test."""
    processes = []

    def start(*words):
        with (tmp_path / f"process-{len(processes)}.log").open("w") as log:
            processes.append(subprocess.Popen([sys.executable, "-m", *map(str, words)], stdout=log, stderr=log))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def cluster(start, tmp_path):
    """Starts a scheduler and some workers; gives the scheduler's address."""

    def cluster(workers):
        file = tmp_path / "scheduler.json"
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        start("dask", "scheduler", *local, "--port", 0, "--scheduler-file", file)
        address = wait_for(lambda: json.loads(file.read_text())["address"])
        for _ in range(workers):
            start("dask", "worker", address, *local, "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path)
        return address

    return cluster


@pytest.fixture
def s3(start, monkeypatch):
    """An empty bucket `archive`, and an environment that leads only to it."""
    import s3fs

    with socket.create_server(("127.0.0.1", 0)) as reserved:
        port = reserved.getsockname()[1]
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    start("moto.server", "--host", "127.0.0.1", "--port", port)
    wait_for(lambda: socket.create_connection(("127.0.0.1", port)).close() or True)
    s3fs.S3FileSystem.clear_instance_cache()
    file_system = s3fs.S3FileSystem()
    file_system.mkdir("archive")
    yield file_system
    s3fs.S3FileSystem.clear_instance_cache()
