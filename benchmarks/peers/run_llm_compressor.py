"""Worker for llm-compressor's GPTQ."""

import torch
from compressed_tensors.quantization import preset_name_to_scheme
from datasets import Dataset
from harness import Job, linear_weights, load_with_linear_layers, serve
from llmcompressor import oneshot
from llmcompressor.modifiers.quantization import GPTQModifier
from transformers import AutoTokenizer


def quantize(job: Job) -> dict[str, torch.Tensor]:
    model, tokenizer = load_with_linear_layers(job.model), AutoTokenizer.from_pretrained(job.model)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    strategy = {"strategy": "channel"} if job.group_size < 0 else {"strategy": "group", "group_size": job.group_size}
    weights = {"num_bits": job.bits, "type": "int", "symmetric": True, **strategy}
    if job.type:
        weights = preset_name_to_scheme(f"{job.type}A16", []).weights.model_dump()
    weights |= {name: value for name, value in job.settings.items() if name != "qad"}
    recipe = [GPTQModifier(config_groups={"all": {"targets": ["Linear"], "weights": weights}}, ignore=["lm_head"])]
    if "qad" in job.settings:
        from llmcompressor.modifiers.qad import QADModifier  # new in 0.15

        recipe.append(QADModifier(**job.settings["qad"]))
    rows = Dataset.from_dict(
        {"input_ids": job.windows.tolist(), "attention_mask": torch.ones_like(job.windows).tolist()}
    )
    job.start_clock()
    oneshot(
        model=model,
        processor=tokenizer,
        dataset=rows,
        recipe=recipe,
        pipeline="sequential" if "qad" in job.settings else "independent",
        num_calibration_samples=job.windows.shape[0],
        max_seq_length=job.windows.shape[1],
    )
    return linear_weights(model)


if __name__ == "__main__":
    serve("llmcompressor", quantize)
