"""Texts as the vectors that a Hugging Face model's authors intend."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict, cast

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._host import require, warn
from torch_mnlb._staging import PathLike
from torch_mnlb.encoders.pretrained import RANDOM_WEIGHTS, Pretrained, checked_list, loading

if TYPE_CHECKING:
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.base.modules import Transformer

_POOLINGS = "mean", "cls", "max", "lasttoken"
_LENGTH_IF_UNSTATED = 512
_PROBE = ["A steel kettle, 1.7 litres"]


class TextSettings(TypedDict, total=False):
    max_length: int
    prefix: str
    pooling: str
    normalize: bool


class TextEncoder(Pretrained):
    """Vectors `[N, d]` of a Hugging Face model, by name or folder, through sentence-transformers.

    Takes a list of texts, or the dict of tensors that `tokenize` makes of one.

    Args:
        max_length: in tokens, up to what the model can read. A longer text is cut, with a warning.
        prefix: a prompt for each text, as e5 models need "query: ". By default the model's own.
        pooling: mean, cls, max or lasttoken. It replaces the model's pooling, its later layers, and
            its default prompt.
        normalize: whether vectors get length 1. They do unless the model says otherwise.
    """

    reads = "texts"
    _first: "Transformer"  # The module that tokenizes, and runs `model`.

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
        checks.one_of("pooling", pooling, (None, *_POOLINGS))
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be text, got {prefix!r}")
        with loading("text", model):
            pipeline = _loaded(model)
            # Weights that a checkpoint lacks are drawn anew by each load.
            if not torch.equal(
                *(own.encode(_PROBE, convert_to_tensor=True) for own in (pipeline, _loaded(model)))
            ):
                raise ValueError(RANDOM_WEIGHTS)
            is_described = _is_described(model)
        first, *later = pipeline
        # Saved agents have the weights under `model`, wherever sentence-transformers keeps them.
        self.model, vars(self)["_first"] = getattr(first, "auto_model", first), first
        own_normalize = not is_described or type(pipeline[-1]).__name__ == "Normalize"
        later = later[:-1] if type(pipeline[-1]).__name__ == "Normalize" else later
        if pooling is not None:
            modules = require("sentence_transformers.sentence_transformer.modules", "text")
            later = [modules.Pooling(first.get_embedding_dimension(), pooling)]
        self.later, self.prefix, self.pooling = nn.Sequential(*later), prefix, pooling
        default = "" if pooling else pipeline.prompts.get(pipeline.default_prompt_name)
        self.prompt = prefix or default or ""
        self.normalize = own_normalize if normalize is None else checks.flag("normalize", normalize)
        self.max_length = self._length(max_length)
        self.requires_grad_(False).eval()

    def _length(self, asked: int | None) -> int | None:
        if not hasattr(self._first, "auto_model"):
            return None  # A bag of words has no limit.
        # Models with no limit leave this out, or say -1.
        positions = max(getattr(self.model.config, "max_position_embeddings", None) or 0, 0)
        table = getattr(getattr(self.model, "embeddings", None), "position_embeddings", None)
        if getattr(table, "padding_idx", None) is not None:  # RoBERTa counts from beyond that.
            positions -= table.padding_idx + 1  # type: ignore[union-attr]
        own = self._first.max_seq_length
        own = own if own < 10**9 else _LENGTH_IF_UNSTATED
        length = own if asked is None else checks.integer("max_length", asked)
        self._first.max_seq_length = length = min(length, positions or length)
        return length

    def tokenize(self, texts: Sequence[str], padding: str = "max_length") -> dict[str, Tensor]:
        features = self._features(texts, padding).items()
        return {name: value for name, value in features if isinstance(value, Tensor)}

    def _features(self, texts: Sequence[str], padding: str) -> dict[str, object]:
        whole = checked_list("texts", texts, "text", str)
        options = {
            "prompt": self.prompt or None,
            "processing_kwargs": {"text": {"padding": padding}},
        }
        features = dict(self._first.preprocess(whole, **options))
        if self.max_length is not None:
            full = (
                (features["attention_mask"].sum(1) == self.max_length).nonzero().flatten().tolist()
            )
            uncut = (self._first.tokenizer(self.prompt + whole[row], verbose=False) for row in full)
            if any(len(tokens["input_ids"]) > self.max_length for tokens in uncut):
                warn(
                    f"some texts have more than {self.max_length} tokens, and the rest is left out"
                )
        return features

    def forward(self, texts: Sequence[str] | Mapping[str, Tensor]) -> Tensor:
        if isinstance(texts, Mapping):  # The prompt's length, and the like, are the same for all.
            features = self._features([""], "longest") | dict(texts)
        else:
            features = self._features(texts, "longest")
        device = next(self.model.parameters()).device
        features = {k: v.to(device) if isinstance(v, Tensor) else v for k, v in features.items()}
        vectors = self.later(self._first(features))["sentence_embedding"]
        return nn.functional.normalize(vectors) if self.normalize else vectors

    def probe(self) -> Tensor:
        return self(_PROBE)

    def settings(self) -> TextSettings:
        """The keywords that it was given, and the length that it cuts texts to."""
        given = {"max_length": self.max_length, "prefix": self.prefix, "pooling": self.pooling}
        given["normalize"] = self.normalize
        return cast(TextSettings, {key: value for key, value in given.items() if value is not None})

    def extra_repr(self) -> str:
        # Part of the cache key, since the tokenizer is not among the weights.
        vocabulary = repr(sorted(self._first.tokenizer.get_vocab().items())).encode()
        layers: list[object] = [getattr(layer, "get_config_dict", dict)() for layer in self.later]
        return f"{self.settings()}, {layers}, vocabulary={hashlib.sha256(vocabulary).hexdigest()}"

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        is_whole = any(key.startswith(f"{prefix}later.") for key in state)
        # Up to format 3, layers after the pooling were left out, and so a saved agent goes without.
        if self.later.state_dict() and not is_whole:
            self.later, self.prompt = nn.Sequential(self.later[0]), self.prefix
        super()._load_from_state_dict(state, prefix, *args)


def _loaded(model: PathLike) -> "SentenceTransformer":
    if hasattr(require("transformers", "text").AutoConfig.from_pretrained(model), "vision_config"):
        raise ValueError("it is a model of both texts and images, such as CLIP")
    options = {"dtype": torch.float32, "weights_only": True}
    library = require("sentence_transformers", "text")
    return library.SentenceTransformer(str(model), device="cpu", model_kwargs=options)


def _is_described(model: PathLike) -> bool:
    """Whether its authors have said how its vectors are made."""
    utilities = require("sentence_transformers.util", "text")
    return utilities.load_file_path(str(model), "modules.json") is not None
