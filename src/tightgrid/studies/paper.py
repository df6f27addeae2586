"""The paper's set-up, which the studies take as their defaults."""

MODELS = {  # Table 4
    "OPT-125M": "facebook/opt-125m@27dcfa74d334",
    "Llama-1B": "meta-llama/Llama-3.2-1B-Instruct@9213176726f5",
    "Llama-3B": "meta-llama/Llama-3.2-3B-Instruct@0cb88a4f764b",
    "Llama-8B": "meta-llama/Llama-3.1-8B-Instruct@0e9e39f249a1",
    "Qwen3-8B": "Qwen/Qwen3-8B@b968826d9c46",
}
BITS = (2, 3, 4, 6, 8)
HEURISTICS = ("minmax", "shrink", "wmse", "proxy-static", "rtnh")  # the rules of Table 5, without the analytic one
OTHER_ENGINES = ("rescomp", "qronos")

C4_TRAIN = "allenai/c4:en:train"
C4_VALIDATION = "allenai/c4:en:validation"
WIKITEXT_TEST = "Salesforce/wikitext:wikitext-2-raw-v1:test"
WIKITEXT_VALIDATION = "Salesforce/wikitext:wikitext-2-raw-v1:validation"
