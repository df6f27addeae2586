"""The real hub client, against a server of our own on the loopback address."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import needs
import peft
import pytest
import tiny
import torch
from huggingface_hub import constants, hf_hub_download

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.source import Source

REFUSALS = ("GatedRepo", "RepoNotFound", "RevisionNotFound")


def digest(content):
    return hashlib.sha1(content).hexdigest()


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.commits, self.branches, self.served = {}, {}, []
        self.lists = True

    def push(self, name, files, branch="main"):
        commit = digest(b"".join(files.values()))
        self.commits[commit], self.branches[name, branch] = files, commit

    def stop(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    """A repository that is named after an error answers with it."""

    def do_GET(self):
        if self.path.startswith("/api/") and not self.server.lists:
            return self.answer(404, b"", {})
        path = unquote(urlsplit(self.path).path).removeprefix("/api/models")
        code = next((code for code in REFUSALS if code in path), "RepoNotFound")
        _, _, name, verb, revision, *file = [*path.split("/"), "", "", ""]
        commit = self.server.branches.get((name, revision or "main"), revision)
        if (files := self.server.commits.get(commit)) is None:
            return self.answer(403 if code == "GatedRepo" else 404, b"", {"X-Error-Code": code})
        if verb == "resolve":
            file = "/".join(filter(None, file))
            if file not in files:
                return self.answer(404, b"", {"X-Error-Code": "EntryNotFound"} if self.server.lists else {})
            self.server.served += [file] * (self.command == "GET")
            return self.answer(200, files[file], {"X-Repo-Commit": commit, "ETag": digest(files[file])})
        info = {"id": name, "sha": commit, "siblings": [{"rfilename": file} for file in files]}
        return self.answer(200, json.dumps(info).encode(), {})

    do_HEAD = do_GET

    def answer(self, status, content, headers):
        self.send_response(status)
        for header in (headers | {"Content-Length": len(content)}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(content if self.command == "GET" else b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(monkeypatch, tmp_path_factory):
    server = Hub()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"
    files = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, address)  # fixed when it is imported
    assert files.startswith(address)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", files)
    monkeypatch.setattr(constants, "ENDPOINT", address)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)  # this hub needs no network
    monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    yield server
    server.stop()


@pytest.mark.parametrize(
    ("name", "message"),
    [("GatedRepo", "is gated"), ("RepoNotFound", "not found on the hub"), ("RevisionNotFound", "has no revision")],
)
def test_a_refusal_is_explained(tmp_path, hub, name, message):
    with pytest.raises(TightgridError, match=message):
        tightgrid.quantize(f"owner/{name}", tmp_path / "out", revision="v2")
    assert not any(tmp_path.iterdir())


def test_no_network(tmp_path, hub):
    hub.stop()
    with pytest.raises(TightgridError, match="cannot be reached"):
        tightgrid.quantize("owner/model", tmp_path / "out")


def test_finding_a_model_draws_no_bars_in_a_log(capfd):
    assert Source(needs.distilgpt2()).files[0].is_file()
    assert "\r" not in capfd.readouterr().err


def test_only_what_is_needed_is_fetched_and_the_weights_last(tmp_path, hub):
    needed = tiny.files(tiny.save(tmp_path / "model", shard="200kB")) | {"additional_chat_templates/tools.jinja": b"x"}
    others = "consolidated.safetensors model-00009-of-00009.safetensors pytorch_model.bin pytorch_model.bin.index.json"
    others += " model.fp16.safetensors data/train.json logs/run.txt metal/tokenizer.model"
    hub.push("model", needed | {name: name.encode() for name in others.split()} | {"train.json": bytes(2**21)})
    source = Source("owner/model")
    source.check_quantizable()
    assert source.cutter.tokenizer and source.skeleton() and source.folder.is_dir()
    assert sorted(hub.served) == sorted(name for name in needed if "safetensors" not in name)
    logits = tiny.logits(source.load())
    assert sorted(hub.served) == sorted(needed)
    hub.stop()
    assert torch.equal(tiny.logits(tightgrid.load("owner/model")), logits)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"quantization_config": {"quant_method": "awq"}}, "quantized already"),
        ({"architectures": ["LlamaForSequenceClassification"]}, "not a causal"),
    ],
)
def test_a_refusal_needs_no_weights(hub, llama, settings, message):
    files = tiny.files(llama)
    hub.push("model", files | {"config.json": json.dumps(json.loads(files["config.json"]) | settings).encode()})
    with pytest.raises(TightgridError, match=message):
        Source("owner/model").check_quantizable()
    assert "config.json" in hub.served and "model.safetensors" not in hub.served


def test_the_weights_are_of_the_commit_that_the_small_files_came_from(tmp_path, hub, llama):
    hub.push("model", tiny.files(llama))
    source = Source("owner/model")
    hub.push("model", tiny.files(tiny.save(tmp_path / "newer", seed=3)))
    assert source.files[0].read_bytes() == tiny.files(llama)["model.safetensors"]


@pytest.mark.parametrize("lists", [True, False])
def test_a_sharded_model_and_its_licence_come_from_a_hub_with_or_without_listings(tmp_path, hub, text, lists):
    papers = {"README.md": b"---\nlicense: cc-by-nc-4.0\n---\n", "USE_POLICY.md": b"Be kind.", "license.txt": b"Terms."}
    hub.push("model", tiny.files(source := tiny.save(tmp_path / "model", shard="200kB")) | papers, "v1")
    hub.lists = lists
    tiny.quantize("owner/model", out := tmp_path / "out", calibration=text, bits=8, revision="v1")
    assert tiny.distance(tiny.logits(tightgrid.load(out)), tiny.logits(tiny.plain(source))) < 0.03
    assert "license: cc-by-nc-4.0" in (out / "README.md").read_text()
    assert [(out / name).read_text() for name in ("USE_POLICY.md", "license.txt")] == ["Be kind.", "Terms."]
    hub.push("model", tiny.files(tiny.save(tmp_path / "newer", seed=3)) | papers, "v1")
    with pytest.raises(TightgridError, match="already holds something else"):
        tiny.quantize("owner/model", out, calibration=text, bits=8, revision="v1")


def test_a_cache_that_transformers_filled_serves_offline_and_the_missing_card_is_noted(tmp_path, hub, llama, text):
    hub.push("model", tiny.files(llama) | {"README.md": b"---\nlicense: mit\n---\n"})
    for name in tiny.files(llama):
        hf_hub_download("owner/model", name)
    hub.stop()
    assert (
        "add its licence before you publish"
        in tiny.quantize("owner/model", tmp_path / "out", calibration=text).notes[0]
    )


def test_weights_that_are_not_in_the_cache(hub, llama):
    hub.push("model", tiny.files(llama))
    Source("owner/model")
    hub.stop()
    with pytest.raises(TightgridError, match="no weights in the cache, and the hub cannot be reached"):
        tightgrid.load("owner/model")


def test_an_adapter_and_a_revision_of_its_base(tmp_path, hub, llama):
    tuned = peft.get_peft_model(tiny.plain(llama), peft.LoraConfig(init_lora_weights=False))
    tuned.save_pretrained(tmp_path / "adapter")
    base = {"base_model_name_or_path": "owner/base", "revision": "v1"}
    tiny.edit_json(tmp_path / "adapter/adapter_config.json", lambda config: config.update(base))
    hub.push("adapter", tiny.files(tmp_path / "adapter"))
    with pytest.raises(TightgridError, match="base model owner/base cannot be found"):
        Source("owner/adapter")
    hub.push("base", tiny.files(llama), "v1")
    hub.push("base", tiny.files(tiny.save(tmp_path / "newer", seed=3)))
    source = Source("owner/adapter")
    source.check_quantizable()
    assert not any(name.endswith(".safetensors") for name in hub.served)
    assert source.config.model_type == "llama" and "model.safetensors" not in hub.served
    assert tiny.distance(tiny.logits(source.load()), tiny.logits(tuned)) < 1e-4


def test_a_native_checkpoint_is_exported_by_its_name(tmp_path, hub, quantized):
    hub.push("packed", tiny.files(quantized))
    tightgrid.export("owner/packed", tmp_path / "out", format="dense")
    assert tiny.distance(tiny.logits(tiny.plain(tmp_path / "out")), tiny.logits(tightgrid.load(quantized))) < 1e-3


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("opt", {"format": "gguf"}, "a opt model"),
        ("gpt2", {"format": "compressed-tensors"}, "Conv1D"),
        ("gpt2", {"rotate": "fused"}, "not gpt2"),
        ("mixtral", {"format": "gptq", "group_size": 48}, "groups of 48"),
        ("llama", {"format": "gptq", "rotate": "hadamard"}, "applied at run time"),
        ("llama", {"ignore": "dwn_proj"}, "matches no layer"),
        ("llama", {"bits": 2.1}, "less than 2-bit codes"),
        ("llama", {"max_memory": 10**8}, "Too little memory"),
        ("llama", {"calibration": "absent.txt"}, "No such file"),
    ],
)
def test_a_job_that_will_be_refused_downloads_no_weights(tmp_path, hub, family, options, message):
    hub.push("model", tiny.files(tiny.save(tmp_path / "model", family, shard="200kB")))
    with pytest.raises(TightgridError, match=message):
        tiny.quantize("owner/model", tmp_path / "out", **options)
    assert not any(name.endswith(".safetensors") for name in hub.served)


@pytest.mark.parametrize(
    ("family", "format"), [("llama", "gguf"), ("mixtral", "compressed-tensors"), ("gpt2", "dense")]
)
def test_a_dry_run_needs_no_weights(tmp_path, hub, text, family, format, monkeypatch):
    monkeypatch.setenv("PATH", "")  # llama.cpp need not check the file
    hub.push("model", tiny.files(tiny.save(tmp_path / "model", family, torch.bfloat16, num_hidden_layers=1)))
    forecast = tiny.quantize("owner/model", tmp_path / "out", format=format, calibration=text, dry_run=True)
    assert "model.safetensors" not in hub.served
    summary = tiny.quantize("owner/model", tmp_path / "out", format=format, calibration=text)
    assert (forecast.recipe, forecast.bytes) == (summary.recipe, pytest.approx(summary.bytes, rel=0.03))
