import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn

from tests.logs import KEYS, random_log
from torch_mnlb import agents, data, encoders, load, serving
from torch_mnlb.simulation.environments.fashion_mnist import FashionMNIST


def test_features_are_computed_once_for_each_model_and_catalogue(tmp_path):
    encoder, items, calls = nn.Sequential(nn.Linear(3, 2), nn.Dropout()), torch.randn(10, 3), []
    encoder.register_forward_hook(lambda *_: calls.append(1))
    first = encoders.embed(encoder, items, tmp_path)
    torch.testing.assert_close(first, encoder[0](items).detach())
    assert encoders.embed(encoder, items.clone(), tmp_path).equal(first)
    assert len(calls) == 1
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    assert encoders.embed(encoder, items, tmp_path).equal(first)
    assert not encoders.embed(encoder, items + 1, tmp_path).equal(first)
    nn.init.ones_(encoder[0].bias)
    assert not encoders.embed(encoder, items, tmp_path).equal(first)


@pytest.mark.parametrize("kept", ["attribute", "closure"])
def test_the_cache_never_gives_another_encoders_features(tmp_path, kept):
    def scaled(factor):
        class Scaled(nn.Module):
            def forward(self, inputs):
                if kept == "closure":
                    return inputs * factor
                return inputs.clamp_max(self.limit)

        (encoder := Scaled()).limit = factor if kept == "attribute" else None
        return encoder

    items = torch.ones(50, 2).index_fill(0, torch.tensor(7), 9)
    for factor in (2.0, 3.0):
        assert encoders.embed(scaled(factor), items, tmp_path).equal(scaled(factor)(items))


def test_projection_keeps_the_top_singular_directions():
    features = torch.randn(200, 6).double() * torch.arange(1, 7)
    projected = encoders.Projection(features, 2)(features)
    left, values, _ = torch.linalg.svd(features - features.mean(0), full_matrices=False)
    expected = left[:, :2] * values[:2] * 200**0.5 / values[:2].norm()
    torch.testing.assert_close(projected.abs(), expected.abs())


def test_real_text_weights_put_like_with_like(text_model):
    encoder = encoders.TextEncoder(text_model, max_length=16)
    texts = ["A terrifying horror film about ghosts", "Tax form", "A scary movie"]
    features = encoders.embed(encoder, texts)
    assert features[0] @ features[2] > features[0] @ features[1] + 0.3
    offer = agents.NeuralLinear(encoder, agents.Greedy(384, 1)).select(encoder.tokenize(texts))
    torch.testing.assert_close(offer.features.float(), features[offer.items], atol=1e-5, rtol=0)


def test_real_image_weights_put_like_with_like(fashion_data):
    shop = FashionMNIST(fashion_data, items=32, candidates=8, runs=1, seed=0)
    features = encoders.embed(encoders.ImageEncoder(), shop.catalogue["images"])
    nearest = (features @ features.T).fill_diagonal_(-1).argmax(1)
    assert (shop.labels[nearest] == shop.labels).double().mean() > 0.45


@pytest.mark.parametrize(
    ("model", "prefix"),
    [("sentence-transformers/all-MiniLM-L6-v2", ""), ("intfloat/e5-small-v2", "query: ")],
)
def test_texts_get_the_vectors_of_sentence_transformers(model, prefix):
    from sentence_transformers import SentenceTransformer

    texts = ["Rotwein aus Köln", "", "a very fine thing " * 20 + "red wine", "word " * 600]
    parent = nn.Sequential(encoders.TextEncoder(model, prefix=prefix)).train()
    expected = SentenceTransformer(model, device="cpu").encode(texts, prompt=prefix)
    with pytest.warns(UserWarning, match="tokens, and the rest is left out"):
        torch.testing.assert_close(parent(texts), torch.tensor(expected), atol=1e-5, rtol=0)


@pytest.mark.parametrize("mode", ["cls", "max", "lasttoken"])
def test_a_folders_own_pooling_and_length(text_model, tmp_path, mode):
    from sentence_transformers import SentenceTransformer

    original = SentenceTransformer(text_model, device="cpu")
    texts = ["Tax form", "A scary movie, " * 9]
    theirs = SentenceTransformer(modules=[original[0], type(original[1])(384, mode)], device="cpu")
    theirs.max_seq_length = 20
    theirs.save(str(tmp_path), create_model_card=False)
    with pytest.warns(UserWarning, match="more than 20 tokens"):
        ours = encoders.TextEncoder(tmp_path)(texts)
    torch.testing.assert_close(ours, torch.tensor(theirs.encode(texts)), atol=1e-5, rtol=0)


def test_an_agent_that_was_fitted_on_cut_texts_keeps_its_length(text_model):
    texts = ["a very fine thing " * 20 + end for end in ("red wine", "steel hammer")] + [
        "tax",
        "dog",
    ]
    items = pd.DataFrame({"item": range(4), "text": texts})
    log = random_log(np.random.default_rng(0), items, np.array([-2.0, 0, -1, -1]), 1000)
    agent = data.fit(log, **KEYS, features=["text"], text=["text"], text_model=text_model).agent

    def ratio():
        each = data.recommend(agent, items, request="item", item="item").probability
        return each[1] / each[0]

    assert ratio() > 2
    del agent.metadata["schema"]["texts"]["text"]["settings"]  # as format 2 stored it
    with pytest.warns(UserWarning, match="more than 64 tokens"):
        assert ratio() == pytest.approx(1)


def test_a_hub_model_reads_files_and_tensors_by_its_own_preprocessing(tmp_path):
    import transformers

    name, pixels = "facebook/dinov2-small", torch.randint(256, (1, 3, 3, 50), dtype=torch.uint8)
    picture, turned = Image.fromarray(pixels[0].permute(1, 2, 0).numpy()), Image.Exif()
    turned[0x0112] = 3
    picture.rotate(180).convert("RGBA").save(path := tmp_path / "a.png", exif=turned)
    encoder = nn.Sequential(encoders.ImageEncoder(name)).train()[0]
    # Left to guess, an older processor takes this picture's three rows for its channels.
    options = {"input_data_format": "channels_last", "return_tensors": "pt"}
    given = transformers.AutoImageProcessor.from_pretrained(name)(picture, **options)
    expected = nn.functional.normalize(encoder.model(**given).pooler_output)
    for images in (pixels, pixels / 255, [path]):
        torch.testing.assert_close(encoders.embed(encoder, images), expected, atol=1e-5, rtol=0)
    picture.save(path, exif=turned)
    assert not encoders.embed(encoder, [path]).allclose(expected, atol=1e-3)
    path.write_text("no image")
    for images, message in (
        ([path], "cannot read the image .*a.png"),
        (pixels - 99.0, "must be bytes"),
    ):
        with pytest.raises(ValueError, match=message):
            encoder(images)


TINY = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}


def test_a_model_of_both_texts_and_images_gives_its_image_vectors(text_model, tmp_path):
    import transformers

    sizes = {"text_config": TINY, "vision_config": TINY, "projection_dim": 5}
    clip = transformers.CLIPModel(transformers.CLIPConfig(**sizes)).eval()
    processor = transformers.CLIPImageProcessor()
    for part in clip, processor, transformers.AutoTokenizer.from_pretrained(text_model):
        part.save_pretrained(tmp_path)
    images = torch.randint(256, (2, 3, 20, 30), dtype=torch.uint8)
    expected = clip(torch.tensor([[1]]), **processor(images, return_tensors="pt")).image_embeds
    torch.testing.assert_close(encoders.ImageEncoder(tmp_path)(images), expected)
    with pytest.raises(ValueError, match="a model of both texts and images"):
        encoders.TextEncoder(tmp_path)


def test_a_map_of_features_is_averaged_over_the_image(tmp_path):
    import transformers

    config = transformers.PoolFormerConfig(depths=[1] * 4, hidden_sizes=[4, 4, 4, 6])
    classifier = transformers.PoolFormerForImageClassification(config).eval()
    classifier.norm = classifier.classifier = nn.Identity()  # which leaves its own pooling
    processor = transformers.ViTImageProcessor()
    for part in classifier.poolformer, processor:
        part.save_pretrained(tmp_path)
    images = torch.randint(256, (2, 3, 20, 30), dtype=torch.uint8)
    expected = nn.functional.normalize(classifier(**processor(images, return_tensors="pt")).logits)
    torch.testing.assert_close(encoders.ImageEncoder(tmp_path)(images), expected)


def test_a_model_with_a_decoder_gives_its_encoders_vectors(text_model, tmp_path):
    import transformers
    from sentence_transformers import SentenceTransformer

    config = transformers.T5Config(d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2)
    for part in (
        transformers.T5Model(config),
        transformers.AutoTokenizer.from_pretrained(text_model),
    ):
        part.save_pretrained(tmp_path)
    texts, theirs = ["Tax form", "A scary movie"], SentenceTransformer(str(tmp_path), device="cpu")
    expected = torch.tensor(theirs.encode(texts, normalize_embeddings=True))
    torch.testing.assert_close(encoders.TextEncoder(tmp_path)(texts), expected)


def test_a_text_is_cut_where_the_model_ends_whatever_length_is_asked(text_model):
    with pytest.warns(UserWarning, match="more than 512 tokens"):
        assert encoders.TextEncoder(text_model, max_length=1000)(["word " * 600]).shape == (1, 384)


def test_inputs_of_the_wrong_kind_are_named(text_model):
    text, image = encoders.TextEncoder(text_model), encoders.ImageEncoder()
    for encoder, given, message in (
        (text, pd.Series(["tax", None]), "must hold only texts, got (nan|None)"),
        (text, "tax", "a list of texts, got a single text"),
        (text, [], "at least one text"),
        (image, Path("a.png"), "a list of files, got a single file"),
        (image, [Image.new("RGB", (8, 8))], "must hold only files, got <PIL.Image"),
        (partial(encoders.embed, text), "tax", "a list of texts or .* got str"),
        (partial(encoders.embed, text), pd.Series(["tax"]), "a list of texts or .* got Series"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            encoder(given)


def test_a_column_of_image_paths_is_fitted_and_served(cli):
    Path("shop").mkdir()
    for colour in (colours := ["red", "darkred", "blue", "crimson"]):
        Image.new("RGB", (8, 8), colour).save(f"shop/{colour}.png")
    items = pd.DataFrame({"item": colours, "photo": [f"{colour}.png" for colour in colours]})
    log = random_log(np.random.default_rng(0), items[:3], np.array([0.0, 0, -3]), 500)
    log.drop(columns="photo").to_csv("log.csv", index=False)
    items.to_csv("shop/items.csv", index=False)
    keys = KEYS | {
        "path": "log.csv",
        "items": "shop/items.csv",
        "features": "photo",
        "image": "photo",
    }
    cli(
        "fit", *(f"data.{key}={value}" for key, value in keys.items()), "capacity=1", "output_dir=m"
    )
    agent = load("m/agent.pt")
    offers = data.recommend(agent, "shop/items.csv", request="item").set_index("item").probability
    assert offers["blue"] < 0.1 < offers["crimson"]
    shop = serving.Recommender("sqlite://", agent)
    assert shop.offer({"item": ["blue", "red"]}).items == ["red"]
    with pytest.raises(ValueError, match=r"row 0, column 'photo': there is no file 'red\.png'"):
        shop.offer(items)


def test_an_image_is_found_as_macos_and_windows_spell_its_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    Image.new("RGB", (8, 8), "red").save("photos/r\u00f6t.png")
    Image.new("RGB", (8, 8), "blue").save("photos/bla\u0308u.png")
    spellings = ["photos/ro\u0308t.png", "photos\\bl\u00e4u.png"]
    items = pd.DataFrame({"item": ["red", "blue"], "photo": spellings})
    log = random_log(np.random.default_rng(0), items, np.array([0.0, -3]), 500)
    agent = data.fit(log, **KEYS, features=["photo"], image=["photo"]).agent
    offers = data.recommend(agent, items, request="item").set_index("item").probability
    assert offers["blue"] < 0.1 < offers["red"]


def test_a_tenth_of_the_fashion_is_new_every_thousand_rounds(fashion_data):
    shop = FashionMNIST(fashion_data, items=100, ids=True, turnover=0.1, runs=1, seed=0)
    spans = [tuple(map(int, shop.block(number).ids.aminmax())) for number in (39, 40, 800)]
    assert spans == [(0, 99), (10, 109), (200, 299)]


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[text\]'"):
        encoders.TextEncoder("any")
