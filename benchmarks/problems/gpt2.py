"""GPT-2 (Radford et al., 2019) in Flax, and the weights of distilgpt2 (Sanh et al., 2019).

The model knows nothing of perturbations. Its layers have the names that the weights' file uses.
"""

import json
from pathlib import Path

import jax.numpy as jnp
import safetensors.numpy
from flax import linen, traverse_util
from huggingface_hub import hf_hub_download

NAME = "distilbert/distilgpt2"
WIDTH, DEPTH, HEADS, WORDS, POSITIONS = 768, 6, 12, 50_257, 1_024


def norm(name):
    return linen.LayerNorm(1e-5, name=name)


class Block(linen.Module):
    @linen.compact
    def __call__(self, x):
        joined = linen.Dense(3 * WIDTH, name="attn_c_attn")(norm("ln_1")(x))
        parts = (part.reshape(*x.shape[:-1], HEADS, -1) for part in jnp.split(joined, 3, axis=-1))
        mixed = linen.dot_product_attention(*parts, mask=jnp.tri(x.shape[-2], dtype=bool))
        x += linen.Dense(WIDTH, name="attn_c_proj")(mixed.reshape(x.shape))
        hidden = linen.gelu(linen.Dense(4 * WIDTH, name="mlp_c_fc")(norm("ln_2")(x)))
        return x + linen.Dense(WIDTH, name="mlp_c_proj")(hidden)


class GPT2(linen.Module):
    depth: int = DEPTH

    @linen.compact
    def __call__(self, tokens):
        """The logits of the word that follows each row of tokens."""
        words = linen.Embed(WORDS, WIDTH, name="wte")
        x = words(tokens) + linen.Embed(POSITIONS, WIDTH, name="wpe")(jnp.arange(tokens.shape[-1]))
        for index in range(self.depth):
            x = Block(name=f"h_{index}")(x)
        return words.attend(norm("ln_f")(x[..., -1, :]))


def vocabulary():
    """Each token's number. A word that follows a space begins with that space."""
    table = json.loads(Path(hf_hub_download(NAME, "vocab.json")).read_text("utf-8"))
    return {token.replace("Ġ", " "): number for token, number in table.items()}


def weights():
    """The variables for `GPT2.apply`. The first call downloads 350 MB."""
    found = {}
    for name, array in safetensors.numpy.load_file(
        hf_hub_download(NAME, "model.safetensors")
    ).items():
        _, *path, kind = name.split(".")
        if path[-1] == "attn":  # The causal mask, which is no weight.
            continue
        if kind == "weight":
            kind = "embedding" if path[0][0] == "w" else "kernel" if array.ndim == 2 else "scale"
        layers = ["_".join(part) for part in (path[:2], path[2:]) if part]
        found["params", *layers, kind] = jnp.asarray(array)
    return traverse_util.unflatten_dict(found)
