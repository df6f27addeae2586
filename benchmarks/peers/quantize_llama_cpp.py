"""llama.cpp's own quantizer, with an importance matrix and 8-bit tables."""

import ctypes
import json
import sys
from pathlib import Path

import llama_cpp

if __name__ == "__main__":
    job, options = json.loads(Path(sys.argv[1]).read_text()), llama_cpp.llama_model_quantize_default_params()
    options.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{job['kind']}")
    options.token_embedding_type = options.output_tensor_type = llama_cpp.GGML_TYPE_Q8_0
    arrays = {name.encode(): (ctypes.c_float * len(values))(*values) for name, values in job["importance"].items()}
    entries = [llama_cpp.llama_model_imatrix_data(name, values, len(values)) for name, values in arrays.items()]
    options.imatrix = (llama_cpp.llama_model_imatrix_data * (len(entries) + 1))(*entries)  # an empty one ends the list
    if llama_cpp.llama_model_quantize(job["model"].encode(), job["output"].encode(), ctypes.byref(options)):
        sys.exit("llama.cpp could not quantize the model")
    Path(sys.argv[2]).write_text(json.dumps({"version": llama_cpp.__version__}))
