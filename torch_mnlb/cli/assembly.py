"""From a composed config to an environment and an agent."""

import importlib
import inspect
from typing import TypeVar, cast

import torch
from hydra.utils import get_object
from torch import nn

from torch_mnlb import _checks as checks, load
from torch_mnlb._files import section
from torch_mnlb._randomness import seeded_generator
from torch_mnlb._state import copy_learner
from torch_mnlb.agents import Adaptive, Agent, LinearAgent, NeuralLinear
from torch_mnlb.agents.fine_tuned.base import ModelAgent
from torch_mnlb.cli.settings import Config
from torch_mnlb.encoders import CatalogueEncoder, Projection, Taste, embed
from torch_mnlb.encoders.inputs import call, evaluating, named, takes_context
from torch_mnlb.migrations import efficientnet
from torch_mnlb.simulation import Environment
from torch_mnlb.simulation.environments.base import CatalogueEnvironment

Built = TypeVar("Built")


def target(config: Config) -> type:
    return get_object(str(config["_target_"]))


def build(kind: type[Built], config: Config, **offered: object) -> Built:
    """Call the config's `_target_`, which must make a `kind`.

    Keys set to "auto" take the `offered` value of their name. So does a required argument that the
    config leaves out.
    """
    required = inspect.signature(target(config)).parameters.values()
    needed = [p.name for p in required if p.default is p.empty and p.name in offered]
    config = dict.fromkeys(needed, "auto") | config
    keywords = {
        key: offered[key] if key in offered and value == "auto" else _nested(value)
        for key, value in config.items()
        if key != "_target_"
    }
    if not isinstance(built := target(config)(**keywords), kind):
        raise TypeError(f"_target_ {config['_target_']} must be a subclass of {kind.__name__}")
    return built


def import_modules(config: Config) -> None:
    """Import the user's own modules, whose classes a saved agent may be of."""
    names = config["imports"]
    for name in names if isinstance(names, list) else [names]:
        importlib.import_module(str(name))


def _nested(value: object) -> object:
    if isinstance(value, dict) and "_target_" in value:
        return build(object, value)
    if isinstance(value, dict):
        return {key: _nested(part) for key, part in value.items()}
    return [_nested(item) for item in value] if isinstance(value, list) else value


def assemble(config: Config) -> tuple[Environment, Agent]:
    seed = checks.integer("seed", config["seed"], 0)
    runs = {"runs": config["runs"], "seed": seed}
    environment = build(Environment, section(config, "env") | runs)
    work = environment.runs * environment.candidates * environment.dim**2
    settings, of_encoder = section(config, "agent"), section(config, "encoder")
    learned = "pretrained" in of_encoder or target(of_encoder) is not nn.Identity
    device = checks.passed_on(checks.device, config["device"], work=None if learned else work)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seeded_generator("encoder", seed).initial_seed())
        encoder = _encoder(dict(of_encoder), environment, device)
    if config["warm_start"] is not None:
        target(settings)  # This imports a user's own agent.
        return environment, _warm_started(str(config["warm_start"]), environment, device)
    if issubclass(target(settings), ModelAgent):
        given = {"capacity": environment.capacity, "batch_shape": (environment.runs,)}
        parts = given | {"model": encoder, "device": device}
        return environment, build(Agent, settings | parts, seed=seed)
    if not issubclass(target(settings), NeuralLinear):
        if not isinstance(encoder, nn.Identity):
            raise ValueError(
                f"encoder {type(encoder).__name__} needs agent=neural_linear or fine_tuned"
            )
        return environment, _linear(settings, environment, environment.dim, seed, device)
    # The identity passes on the environment's features as they are; others gain a constant.
    unchanged = isinstance(encoder, nn.Identity)
    dim = environment.dim if unchanged else _output_size(encoder, environment) + 1
    head = _linear(section(settings, "head"), environment, dim, seed, device, not unchanged)
    parts = {"encoder": encoder.to(device), "head": head}
    return environment, build(Agent, settings | parts, seed=seed)


def _linear(
    config: Config,
    environment: Environment,
    dim: int,
    seed: int,
    device: torch.device,
    has_constant: bool = False,
) -> Agent:
    sizes: Config = {"dim": dim, "capacity": environment.capacity}
    sizes["batch_shape"] = (environment.runs,)
    if issubclass(target(config), Adaptive):  # The config of a NeuralLinear sets this for any head.
        config = {k: value for k, value in config.items() if (k, value) != ("norm_bound", None)}
    given = sizes | {"device": device}
    if "proposer" in config:  # A guard takes its sizes from the agent that it guards.
        given = {"proposer": _linear(section(config, "proposer"), environment, dim, seed, device)}
    intercept = environment.has_intercept and not has_constant
    offered = {"norm_bound": environment.norm_bound, "candidates": environment.candidates}
    return build(Agent, config | given, **offered, seed=seed, intercept=intercept)


def _encoder(config: Config, environment: Environment, device: torch.device) -> nn.Module:
    """The per-round encoder. A frozen one for the catalogue is applied here, once."""
    if target(config) is Taste:
        raise ValueError("encoder=taste is for fit; simulations have mlp and two_tower")
    if "pretrained" in config:
        _encode_catalogue(section(config, "pretrained"), environment, device)
        del config["pretrained"]
    elif isinstance(target(config), type) and issubclass(target(config), CatalogueEncoder):
        _encode_catalogue(config, environment, device)
        return nn.Identity()
    return build(nn.Module, config, item_dim=environment.dim, context_dim=environment.context_dim)


def _encode_catalogue(config: Config, environment: Environment, device: torch.device) -> None:
    size, cache_dir = config.pop("projection", None), config.pop("cache_dir", None)
    reads = cast(type[CatalogueEncoder], target(config)).reads
    if not isinstance(environment, CatalogueEnvironment) or reads not in environment.catalogue:
        raise ValueError(
            f"this encoder reads {reads}, which {type(environment).__name__} does not have"
        )
    features = embed(
        build(CatalogueEncoder, efficientnet.encoder_config(config)).to(device),
        environment.catalogue[reads],
        None if cache_dir is None else str(cache_dir),
    )
    if size is not None:
        features = Projection(features, checks.integer("projection", size))(features)
    environment.use_features(features)


def _output_size(encoder: nn.Module, environment: Environment) -> int:
    block = environment.block(0)
    inputs = [named("inputs", block.features[0, :, 0])]
    if block.context is not None and takes_context(encoder):
        inputs.append(named("context", block.context[0]))
    with evaluating(encoder):
        return call(encoder, *inputs).shape[-1]


def _warm_started(path: str, environment: Environment, device: torch.device) -> Agent:
    """The saved agent; a single learner is repeated for each run."""
    saved = load(path, device=device)
    if saved.batch_shape != (environment.runs,):
        saved = _repeated(saved, environment)
    if saved.capacity != environment.capacity:
        raise ValueError(
            f"warm_start has capacity {saved.capacity}, but env.capacity is {environment.capacity}"
        )
    return saved


def _repeated(saved: Agent, environment: Environment) -> Agent:
    refusal = f"warm_start has batch shape {saved.batch_shape}, but runs is {environment.runs}"
    if saved.batch_shape or not isinstance(saved, LinearAgent):
        raise ValueError(refusal)
    agent = saved.rebuilt(batch_shape=(environment.runs,), capacity=environment.capacity)
    try:
        copy_learner(saved, agent)
    except ValueError as error:
        raise ValueError(f"{refusal}, and {error}") from None
    agent.metadata = saved.metadata
    return agent
