"""vLLM's greedy tokens, and their log-probabilities."""

import json
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    settings = {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_CPU_INT4_W4A8": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
    os.environ.update(settings, VLLM_NO_USAGE_STATS="1", VLLM_HOST_IP="127.0.0.1")
    import vllm

    job = json.loads(Path(sys.argv[1]).read_text())
    server = vllm.LLM(job["model"], dtype="bfloat16", max_model_len=256, enforce_eager=True, max_num_seqs=4)
    greedy = vllm.SamplingParams(temperature=0, max_tokens=job["new_tokens"], ignore_eos=True, logprobs=0)
    answers = [done.outputs[0] for done in server.generate([{"prompt_token_ids": p} for p in job["prompts"]], greedy)]
    scores = [[step[token].logprob for token, step in zip(a.token_ids, a.logprobs, strict=True)] for a in answers]
    found = {"version": vllm.__version__, "tokens": [list(a.token_ids) for a in answers], "log_probabilities": scores}
    Path(sys.argv[2]).write_text(json.dumps(found))
