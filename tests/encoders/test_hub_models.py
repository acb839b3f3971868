"""Tiny models of kinds that are easy to get wrong give their authors' vectors, or are refused."""

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Dense, Pooling, Transformer
from torch.nn.functional import normalize

from tests.logs import KEYS, random_log
from torch_mnlb import data, encoders

TINY = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
TEXTS = ["Tax form", "A scary movie about ghosts"]
IMAGES = torch.randint(
    256, (2, 3, 20, 30), dtype=torch.uint8, generator=torch.Generator().manual_seed(0)
)


@pytest.fixture
def saved(text_model, tmp_path):
    def save(model):
        tokenizer = transformers.AutoTokenizer.from_pretrained(text_model, model_max_length=10**30)
        for part in model, tokenizer:
            part.save_pretrained(tmp_path / "model")
        return tmp_path / "model"

    return save


def bert():
    return transformers.BertModel(transformers.BertConfig(**TINY))


def test_dense_layers_a_default_prompt_and_a_pooling_without_it(saved, tmp_path):
    modules = [Transformer(str(saved(bert()))), Pooling(8, include_prompt=False), Dense(8, 5)]
    prompts = {"prompts": {"query": "find this: "}, "default_prompt_name": "query"}
    theirs = SentenceTransformer(modules=modules, device="cpu", **prompts)
    theirs.save(str(folder := tmp_path / "whole"), create_model_card=False)
    for prefix in ("", "another prompt: "):
        ours, expected = (
            encoders.TextEncoder(folder, prefix=prefix),
            theirs.encode(TEXTS, prompt=prefix or None),
        )
        for given in TEXTS, ours.tokenize(TEXTS):
            np.testing.assert_allclose(ours(given), expected, atol=1e-5)
    # An agent of format 3 has no weights for the later layers, and was trained without them.
    ours.load_state_dict({k: v for k, v in ours.state_dict().items() if "later" not in k})
    assert ours(TEXTS).shape == (2, 8)


def test_the_cache_alone_gives_the_same_vectors(text_model, monkeypatch):
    expected = encoders.TextEncoder(text_model)(TEXTS)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert encoders.TextEncoder(text_model)(TEXTS).equal(expected)


def test_a_checkpoint_that_leaves_weights_random_is_refused(saved, tmp_path):
    transformers.ViTModel(transformers.ViTConfig(**TINY)).save_pretrained(tmp_path / "vit")
    transformers.ViTImageProcessor().save_pretrained(tmp_path / "vit")
    for kind, folder in (
        (encoders.TextEncoder, saved(bert())),
        (encoders.ImageEncoder, tmp_path / "vit"),
    ):
        weights = load_file(file := folder / "model.safetensors")
        save_file({k.replace("attention", "custom"): v for k, v in weights.items()}, file)
        with pytest.raises(ValueError, match="leaves some weights random"):
            kind(folder)


def test_robertas_positions_and_weights_in_bfloat16(saved):
    config = transformers.RobertaConfig(**TINY, max_position_embeddings=514)
    encoder = encoders.TextEncoder(saved(transformers.RobertaModel(config).bfloat16()))
    with pytest.warns(UserWarning, match="more than 512 tokens"):
        assert encoder(["word " * 600]).dtype == torch.float32


@pytest.mark.parametrize("kind", ["ViTMAE", "IJepa", "Siglip2Vision", "Siglip2"])
def test_image_models_with_no_usual_pooled_output(kind, tmp_path):
    sizes = {"text_config": TINY, "vision_config": TINY} if kind == "Siglip2" else TINY
    model = getattr(transformers, f"{kind}Model")(getattr(transformers, f"{kind}Config")(**sizes))
    is_siglip = kind.startswith("Siglip")
    processor = (
        transformers.Siglip2ImageProcessor() if is_siglip else transformers.ViTImageProcessor()
    )
    for part in model.eval(), processor:
        part.save_pretrained(tmp_path)
    model.config.mask_ratio, given = 0.0, processor(IMAGES, return_tensors="pt")
    output = getattr(model, "vision_model", model)(*given.values())
    states = output.last_hidden_state
    expected = (
        output.pooler_output if is_siglip else states[:, 0] if kind == "ViTMAE" else states.mean(1)
    )
    encoder, before = encoders.ImageEncoder(tmp_path), torch.get_rng_state()
    torch.testing.assert_close(encoder(IMAGES), normalize(expected))
    assert torch.get_rng_state().equal(before)


def test_a_fitted_agent_notices_that_its_model_has_changed(saved):
    items = pd.DataFrame({"item": range(4), "text": [*TEXTS, "tax", "dog"]})
    log = random_log(np.random.default_rng(0), items, np.array([-2.0, 0, -1, -1]), 300)
    keys = {"features": ["text"], "text": ["text"], "text_model": str(saved(model := bert()))}
    agent = data.fit(log, **KEYS, **keys).agent
    saved(model)
    assert len(data.recommend(agent, items, item="item"))
    model.embeddings.word_embeddings.weight.data[-1] += 1
    saved(model)
    with pytest.raises(ValueError, match="has changed since the agent was fitted"):
        data.recommend(agent, items, item="item")
