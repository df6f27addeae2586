import threading

import gguf
import numpy as np
import pytest
import torch

from tightgrid.formats.gguf.reading.types import dequantize
from tightgrid.threads import in_threads


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_items_run_side_by_side_and_their_results_keep_their_order():
    all_there = threading.Barrier(3, timeout=60)
    assert in_threads(lambda item: (all_there.wait(), -item)[1], range(6)) == [0, -1, -2, -3, -4, -5]


def test_the_first_items_error_is_raised():
    with pytest.raises(ValueError, match="'b'"):
        in_threads(int, ["1", "b", "c"])


def test_a_tensor_that_is_decoded_in_threads_is_what_the_gguf_package_gives():
    kind = gguf.GGMLQuantizationType.Q4_0
    data = gguf.quantize(np.random.default_rng(0).normal(size=(700, 1024)).astype(np.float32), kind)
    assert np.array_equal(dequantize(data, kind), gguf.dequantize(data, kind))
