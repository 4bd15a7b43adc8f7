"""Exports small models of the transformers library with their padding masks, and compares chet-run with the library.

Each goes through both exporters, with both kinds of attention. The calibration samples are not padded, and the tests are.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import torch
import transformers
from torch import nn

BIN = Path(os.environ.get("CHET_BIN", Path(__file__).resolve().parent.parent / "target/release")).resolve()
CALIBRATION_SAMPLES, TEST_SAMPLES = 100, 10
TOKENS, WORDS, WIDTH, HEADS = 6, 30, 8, 2
# The library's own 0.02 would leave every share of attention equal.
WEIGHTS = 0.2
LAYER = {"hidden_size": WIDTH, "num_hidden_layers": 1, "num_attention_heads": HEADS, "intermediate_size": 2 * WIDTH}
TEXT = {"vocab_size": WORDS, "max_position_embeddings": 2 * TOKENS, "initializer_range": WEIGHTS}
CONFIGURATIONS: dict[str, dict] = {
    "bert": LAYER | TEXT,
    "distilbert": TEXT | {"dim": WIDTH, "n_layers": 1, "n_heads": HEADS, "hidden_dim": 2 * WIDTH},
    "gpt2": TEXT | {"n_embd": WIDTH, "n_layer": 1, "n_head": HEADS, "use_cache": False},
    "llama": LAYER | TEXT | {"num_key_value_heads": 1, "use_cache": False},
    "vit": LAYER | {"image_size": 4, "patch_size": 2, "num_channels": 1, "initializer_range": WEIGHTS},
    "whisper": {
        "d_model": WIDTH,
        "encoder_layers": 1,
        "encoder_attention_heads": HEADS,
        "encoder_ffn_dim": 2 * WIDTH,
        "decoder_layers": 0,
        "num_mel_bins": 3,
        "max_source_positions": TOKENS,
        "init_std": WEIGHTS,
    },
}
CASES = ["-".join(parts) for parts in product(CONFIGURATIONS, ["sdpa", "eager"], ["torchscript", "dynamo"])]


class Pooled(nn.Module):
    """The mean of the last hidden states, over the tokens that are no padding."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
        if mask is None:
            return self.model(x).last_hidden_state.mean(1)
        states = self.model(input_ids=x, attention_mask=mask).last_hidden_state
        weights = mask.unsqueeze(-1).expand(states.size()).float()
        return (states * weights).sum(1) / weights.sum(1).clamp(min=1e-9)


def inputs(architecture: str, count: int, shortest: int) -> dict[str, torch.Tensor]:
    if architecture in ("vit", "whisper"):
        return {"x": torch.randn(count, 1, 4, 4) if architecture == "vit" else torch.randn(count, 3, 2 * TOKENS)}
    mask = (torch.arange(TOKENS) < torch.randint(shortest, TOKENS + 1, (count, 1))).long()
    return {"x": torch.randint(1, WORDS, (count, TOKENS)) * mask, "mask": mask}


def export(name: str, folder: Path) -> None:
    architecture, attention, exporter = name.split("-")
    torch.manual_seed(0)
    configuration = transformers.AutoConfig.for_model(architecture, **CONFIGURATIONS[architecture])
    model = transformers.AutoModel.from_config(configuration, attn_implementation=attention)
    network = Pooled(model.encoder if architecture == "whisper" else model).eval()
    samples = inputs(architecture, CALIBRATION_SAMPLES, TOKENS)
    tests = inputs(architecture, TEST_SAMPLES, 2)
    example = tuple(tensor[:1] for tensor in tests.values())
    options: dict = {"input_names": list(tests), "dynamo": exporter == "dynamo", "external_data": False}
    torch.onnx.export(network, example, folder / "model.onnx", verbose=False, **options)
    for file, tensors in ("samples", samples), ("tests", tests):
        arrays: dict = {key: tensor.numpy() for key, tensor in tensors.items()}
        np.savez(folder / file, **arrays)
    np.save(folder / "expected.npy", network(*tests.values()).detach().numpy())


def judge(args: argparse.Namespace, folder: Path) -> tuple[str, str]:
    """The verdict on an exported case, and its figures or the reason for it."""
    command = [str(BIN / "chet-run"), "model.onnx", "--input", "tests.npz", "--output", "y.npy", "--keep-going"]
    command += ["--backend", args.backend]
    if args.backend != "plain":
        command += ["--calibrate", "samples.npz", "--max-error", str(args.max_error)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        return "failed", done.stderr.strip()
    errors = np.abs(np.load(folder / "y.npy") - np.load(folder / "expected.npy")).max(axis=1)
    refused = int(np.isnan(errors).sum())
    worst = float(np.nan_to_num(errors).max())
    verdict = "wrong" if worst > args.max_error else "refused" if refused else "passed"
    return verdict, f"error {worst:.1e}, {refused} refused"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the cases whose name matches this expression")
    parser.add_argument("--backend", default="noise", choices=["ckks", "noise", "plain"])
    parser.add_argument("--max-error", type=float, default=0.05)
    parser.add_argument("--keep", type=Path, help="keep the exports in this folder, and use those that it has")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity_error()
    names = [name for name in CASES if re.search(args.pattern, name)]
    if not names:
        parser.error(f"no case matches; there are {', '.join(CASES)}")
    passed = 0
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            folder = (args.keep or Path(scratch)) / name
            folder.mkdir(parents=True, exist_ok=True)
            if not (folder / "expected.npy").exists():
                export(name, folder)
            verdict, detail = judge(args, folder)
            print(f"{verdict:8}{name:32}{detail}", flush=True)
            passed += verdict == "passed"
    print(f"backend {args.backend}: {passed} of {len(names)} passed")
    return int(passed < len(names))


if __name__ == "__main__":
    sys.exit(main())
