"""How llama.cpp splits some texts, and its mean negative log-likelihood on some windows."""

import json
import sys
from pathlib import Path

import llama_cpp
import numpy as np

if __name__ == "__main__":
    job, losses = json.loads(Path(sys.argv[1]).read_text()), []
    length = len(job["windows"][0])
    model = llama_cpp.Llama(job["model"], n_ctx=length, logits_all=True, n_threads=1, n_threads_batch=1, verbose=False)
    for window in job["windows"]:
        model.reset()
        model.eval(window)
        logits = model.scores[: length - 1] - model.scores[: length - 1].max(1, keepdims=True)
        losses.append(np.mean(np.log(np.exp(logits).sum(1)) - logits[np.arange(length - 1), window[1:]]))
    pieces = [model.tokenize(text.encode(), add_bos=False, special=True) for text in job["texts"]]
    found = {"version": llama_cpp.__version__, "pieces": pieces, "nll": float(np.mean(losses))}
    Path(sys.argv[2]).write_text(json.dumps(found))
