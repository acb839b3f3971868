"""Texts as the vectors that a Hugging Face model's authors intend."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._host import require, warn
from torch_mnlb._staging import PathLike
from torch_mnlb.encoders.pretrained import Pretrained, checked_list, loading

_POOLINGS = {
    "mean": "mean_tokens",
    "cls": "cls_token",
    "max": "max_tokens",
    "lasttoken": "lasttoken",
}
_LENGTH_IF_UNSTATED = 512


class TextSettings(TypedDict, total=False):
    max_length: int
    prefix: str
    pooling: str
    normalize: bool


class _ModelDefaults(NamedTuple):
    """What a model's sentence-transformers files say. These defaults are for one without."""

    max_length: int | None = None
    pooling: str = "mean"
    normalize: bool = True
    lower_case: bool = False


class TextEncoder(Pretrained):
    """A Hugging Face model, by name or in a local folder.

    Takes a list of texts, or the dict of tensors that `tokenize` makes of one.

    Args:
        max_length: in tokens, up to what the model can read. A longer text is cut, with a warning.
        prefix: put before each text, as e5 models need "query: " or "passage: ".
        pooling, normalize: mean, cls, max or lasttoken; and whether vectors get length 1.

    `max_length`, `pooling` and `normalize` default to the model's own.
    """

    reads = "texts"

    def __init__(
        self,
        model: PathLike,
        max_length: int | None = None,
        *,
        prefix: str = "",
        pooling: str | None = None,
        normalize: bool | None = None,
    ) -> None:
        super().__init__()
        transformers = require("transformers", "text")
        checks.one_of("pooling", pooling, (None, *_POOLINGS))
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be text, got {prefix!r}")
        with loading("text", model):
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(model)
            config = transformers.AutoConfig.from_pretrained(model)
            if hasattr(config, "vision_config"):
                raise ValueError("it is a model of both texts and images, such as CLIP")
            # Of a model such as T5, this loads the encoder without the decoder.
            is_listed = type(config) in transformers.MODEL_FOR_TEXT_ENCODING_MAPPING
            loader = transformers.AutoModelForTextEncoding if is_listed else transformers.AutoModel
            self.model = loader.from_pretrained(model, config=config, weights_only=True)
            own = _model_defaults(model)
        # Models with no limit leave this out, or say -1.
        positions = max(getattr(config, "max_position_embeddings", None) or 0, 0)
        if max_length is None:
            longest = min(self.tokenizer.model_max_length, positions or _LENGTH_IF_UNSTATED)
            max_length = own.max_length or longest
        self.max_length = min(checks.integer("max_length", max_length), positions or max_length)
        self.prefix, self.pooling, self.lower_case = prefix, pooling or own.pooling, own.lower_case
        self.normalize = own.normalize if normalize is None else checks.flag("normalize", normalize)
        self.requires_grad_(False).eval()

    def tokenize(self, texts: Sequence[str], padding: str = "max_length") -> dict[str, Tensor]:
        whole = [self.prefix + text for text in checked_list("texts", texts, "text", str)]
        whole = [text.lower() for text in whole] if self.lower_case else whole
        options = {"truncation": True, "max_length": self.max_length, "return_tensors": "pt"}
        tokens = dict(self.tokenizer(whole, padding=padding, **options))
        full = (tokens["attention_mask"].sum(1) == self.max_length).nonzero().flatten().tolist()
        uncut = (self.tokenizer(whole[row], verbose=False)["input_ids"] for row in full)
        if any(len(ids) > self.max_length for ids in uncut):
            warn(f"some texts have more than {self.max_length} tokens, and the rest is left out")
        return tokens

    def forward(self, texts: Sequence[str] | Mapping[str, Tensor]) -> Tensor:
        tokens = texts if isinstance(texts, Mapping) else self.tokenize(texts, "longest")
        tokens = {name: value.to(self.model.device) for name, value in tokens.items()}
        vectors = self._pooled(self.model(**tokens).last_hidden_state, tokens["attention_mask"])
        return nn.functional.normalize(vectors) if self.normalize else vectors

    def _pooled(self, states: Tensor, mask: Tensor) -> Tensor:
        present = mask.unsqueeze(-1) > 0
        if self.pooling == "mean":
            return (states * present).sum(1) / present.sum(1).clamp_min(1)
        if self.pooling == "max":
            return states.masked_fill(~present, -torch.inf).amax(1)
        place = (mask if self.pooling == "cls" else mask.cumsum(1)).argmax(1)
        return states[torch.arange(len(states), device=states.device), place]

    def settings(self) -> TextSettings:
        """The keywords that give the same vectors, whatever the model's own become."""
        return TextSettings(
            max_length=self.max_length,
            prefix=self.prefix,
            pooling=self.pooling,
            normalize=self.normalize,
        )

    def extra_repr(self) -> str:
        # Part of the cache key, since the tokenizer is not among the weights.
        vocabulary = repr(sorted(self.tokenizer.get_vocab().items())).encode()
        return f"{self.settings()}, vocabulary={hashlib.sha256(vocabulary).hexdigest()}"


def _model_defaults(model: PathLike) -> _ModelDefaults:
    modules = json.loads(_text_of(model, "modules.json")) or []
    paths = {module["type"].rpartition(".")[2]: module["path"] for module in modules}
    if "Pooling" not in paths:
        return _ModelDefaults()
    config = json.loads(_text_of(model, f"{paths['Pooling']}/config.json")) or {}
    modes = [name for name, flag in _POOLINGS.items() if config.get(f"pooling_mode_{flag}")]
    modes += [name for name in _POOLINGS if config.get("pooling_mode") == name]
    if paths.keys() - {"Transformer", "Pooling", "Normalize"} or len(modes) != 1:
        warn(f"{model} has layers or a pooling that TextEncoder lacks, so its vectors differ")
    own = json.loads(_text_of(model, "sentence_bert_config.json")) or {}
    pooling, lower_case = (modes or ["mean"])[0], bool(own.get("do_lower_case"))
    return _ModelDefaults(own.get("max_seq_length"), pooling, "Normalize" in paths, lower_case)


def _text_of(model: PathLike, name: str) -> str:
    """One of the model's JSON files, or "null" if it has no such file."""
    path = Path(model, name)
    if not Path(model).is_dir():
        hub = require("huggingface_hub", "text")
        try:
            path = Path(hub.hf_hub_download(str(model), name))
        except hub.errors.EntryNotFoundError:
            return "null"
    return path.read_text(encoding="utf-8") if path.is_file() else "null"
