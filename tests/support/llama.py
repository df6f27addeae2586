"""llama.cpp's own programs. Without them a test is skipped, but in CI it fails."""

import json
import shlex
import shutil
import socket
import subprocess
import tempfile
import time
import urllib.request
from contextlib import contextmanager

import needs
import pytest


def program(name):
    if (found := shutil.which(name)) is None:
        needs.lacking(f"llama.cpp's {name} is not on the PATH")
    return found


def tokenize(path, text):
    """With the tokens that frame a text, if it opens with a BOS."""
    command = [program("llama-tokenize"), "-m", path, "--stdin", "--ids", "--no-escape", "--log-disable"]
    return json.loads(subprocess.run(command, input=text.encode(), capture_output=True, check=True).stdout)


class Server:
    def __init__(self, port):
        self._address = f"http://127.0.0.1:{port}"
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(self, route, **body):
        with self._opener.open(self._address + route, json.dumps(body).encode() if body else None, 120) as answer:
            return json.load(answer)

    def tokenize(self, text):
        return self.ask("/tokenize", content=text)["tokens"]

    def chat(self, messages, **options):
        return self.ask("/v1/chat/completions", messages=messages, **{"temperature": 0, "max_tokens": 8} | options)

    def prompt(self, messages, **options):
        """The ids that a chat request would run on."""
        text = self.ask("/apply-template", messages=messages, **options)["prompt"]
        return self.ask("/tokenize", content=text, add_special=True)["tokens"]

    def stops_at(self, token):
        return self.ask("/completion", prompt=[token], n_predict=2, logit_bias=[[token, 1e3]])["stop_type"] == "eos"


@contextmanager
def serving(command, *arguments):
    """Run a llama-server command, as a summary prints it, on a free port of this machine."""
    name, *given = shlex.split(command)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    words = [program(name), *given, *arguments, "--host", "127.0.0.1", "--port", str(port), "-t", "1"]
    with tempfile.TemporaryFile() as log, subprocess.Popen(words, stdout=log, stderr=log) as process:
        try:
            server, deadline = Server(port), time.monotonic() + 300
            while not _is_ready(server):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    pytest.fail(f"{command} did not start:\n{log.read().decode(errors='replace')[-2000:]}")
                time.sleep(0.02)
            yield server
        finally:
            process.kill()


def _is_ready(server):
    try:
        return server.ask("/health")["status"] == "ok"
    except OSError:
        return False
