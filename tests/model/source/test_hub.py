"""The real hub client, against a server of our own on the loopback address."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from huggingface_hub import constants

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.source.folder import locate


class Refusing(BaseHTTPRequestHandler):
    """Answers with the error that the repository is named after."""

    def do_GET(self):
        code = next(code for code in ("GatedRepo", "RepoNotFound", "RevisionNotFound") if code in self.path)
        self.send_response(403 if code == "GatedRepo" else 404)
        self.send_header("X-Error-Code", code)
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(constants, "ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "message"),
    [("GatedRepo", "is gated"), ("RepoNotFound", "not found on the hub"), ("RevisionNotFound", "has no revision")],
)
def test_a_refusal_is_explained(tmp_path, hub, name, message):
    with pytest.raises(TightgridError, match=message):
        tightgrid.quantize(f"owner/{name}", tmp_path / "out", revision="v2")
    assert not any(tmp_path.iterdir())


def test_no_network(tmp_path, hub):
    hub.shutdown()
    hub.server_close()
    with pytest.raises(TightgridError, match="cannot be reached"):
        tightgrid.quantize("owner/model", tmp_path / "out")


def test_finding_a_model_draws_no_bars_in_a_log(capfd):
    assert (locate("distilbert/distilgpt2") / "model.safetensors").is_file()
    assert "\r" not in capfd.readouterr().err
