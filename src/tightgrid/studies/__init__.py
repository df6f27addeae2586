"""The paper's experiments, and what they share. They use the passes as any researcher would."""

STUDIES = {
    "gaussian": "curvature against bits; finite-width landscapes and their uniform error",
    "random-mlp": "effective rank against width in a random MLP",
    "spread": "how far apart the rules' NLLs lie, and the analytic rule's regret",
    "perturbation": "the response to 5% more or less on every scale",
    "calibration-size": "NLL against calibration windows, by rule",
    "local-sensitivity": "how sharply single rows' losses rise about their best scales",
    "landscape": "one row's RTN and GPTQ loss against its scale",
    "preprocessing": "no rotation, HIP, diagonal scaling and whitening on the hardest rows",
    "zero-shot": "perplexity on two corpora and task accuracy, by rule and engine",
    "stored-scales": "what a coarsely stored scale costs, predicted from κ and measured",
}
