import gc
from types import SimpleNamespace

import pytest
import tiny

from tightgrid import cli


def pytest_collection_finish():
    gc.freeze()  # each collection would otherwise walk all that torch and transformers have imported


@pytest.fixture(scope="session")
def llama(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("llama"))


@pytest.fixture(scope="session")
def text(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "text.txt"
    path.write_text(tiny.prose(6000), "utf-8")
    return path


@pytest.fixture(scope="session")
def quantized(tmp_path_factory, llama, text):
    """A native checkpoint of `llama`. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("quantized") / "w4"
    tiny.quantize(llama, folder, calibration=text)
    return folder


@pytest.fixture
def command(capsys):
    def run(*arguments):
        capsys.readouterr()
        status = cli.run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
