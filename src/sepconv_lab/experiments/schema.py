"""The typed schema that every config is checked against before anything runs. Defaults live in conf/."""

import difflib
import os
from pathlib import Path
from typing import Annotated, Any, Literal

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    ValidationError,
    field_validator,
    model_validator,
)

from sepconv_lab.errors import InputError, first_line
from sepconv_lab.tracking.account import Request

Count = Annotated[int, Field(strict=True, gt=0)]
Natural = Annotated[int, Field(strict=True, ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
Motion = Annotated[float, Field(ge=0, le=1000)]
# Hydra reads a folder called 2024 as a number.
Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
Location = Annotated[
    Path,
    BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value),
    AfterValidator(Path.expanduser),
]
BenchmarkName = Literal["synthetic", "middlebury", "vimeo90k", "ucf101", "xiph_1k", "xiph_2k"]

_LIGHTNING_PRECISIONS = {
    "32": "float32",
    "32-true": "float32",
    "bf16": "bfloat16",
    "bf16-mixed": "bfloat16",
    "16": "float16",
    "16-mixed": "float16",
}
# Trainer arguments that would break exact resuming, or a run's identity.
_RESERVED_TRAINER_ARGUMENTS = (
    "barebones", "callbacks", "check_val_every_n_epoch", "default_root_dir", "enable_checkpointing", "fast_dev_run",
    "limit_train_batches", "logger", "min_epochs", "min_steps", "overfit_batches", "plugins",
    "reload_dataloaders_every_n_epochs", "use_distributed_sampler",
)  # fmt: skip


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Techniques(Section):
    delayed_padding: StrictBool
    input_norm: StrictBool
    network: StrictBool
    kernel_norm: StrictBool
    contextual: StrictBool
    ensemble: StrictBool
    motion_prior: StrictBool


class Model(Section):
    width: Annotated[Count, Field(multiple_of=2, le=128)]
    max_width: Count | None
    kernel_size: Annotated[Count, Field(le=255)]
    head_init: Literal["centre", "random"]
    input_norm_mode: Literal["joint_channel", "joint_global", "frame_channel", "frame_global"]

    @field_validator("kernel_size")
    @classmethod
    def _has_a_centre(cls, size: int) -> int:
        if size % 2 == 0:
            raise ValueError("must be odd, so that a kernel has a centre")
        return size


class Optimizer(Section):
    name: Literal["adamax", "soap"]
    lr: Annotated[float, Field(gt=0)]
    warmup_steps: Natural
    halve_at: tuple[Share, ...]
    decay_share: Annotated[float, Field(ge=0, le=1)] = 0.0


class WarmUp(Section):
    steps: Natural = 0
    max_motion: Motion = 4.0
    one_sided_share: Annotated[float, Field(ge=0, le=1)] = 0.8


class Sampling(Section):
    quarter_turns: StrictBool = False
    hardest_of: Annotated[Count, Field(le=16)] = 1
    generated_share: Share = 0.0
    generated_motion: Motion = 12.0


class Contextual(Section):
    weight: Annotated[float, Field(ge=0)]


class Ensembling(Section):
    size: Literal[1, 2, 4, 8, 16] | None
    reduction: Literal["mean", "median"]
    every_size: StrictBool


class SyntheticData(Section):
    name: Literal["synthetic", "staged"]
    max_motion: Motion


class VideoData(Section):
    name: Literal["videos"]
    root: Location
    short_side: Count | None
    validation_share: Share


class VimeoData(Section):
    name: Literal["vimeo90k"]
    root: Location
    validation_share: Share


class NamedMethod(Section):
    name: Literal[
        "model", "blend", "repeat", "minterpolate", "flow", "compact", "sepconv_l1", "sepconv_lf", "sepconv_plus_plus"
    ]


class ExternalMethod(Section):
    name: Literal["external"]
    label: Text | None
    model: dict[str, Any]
    weights: Location | None
    exported: Location | None
    channel_order: Literal["rgb", "bgr"]
    value_range: tuple[float, float]
    size_multiple: Annotated[Count, Field(le=1024)]

    @model_validator(mode="after")
    def _is_usable(self) -> "ExternalMethod":
        if bool(self.model.get("_target_")) == bool(self.exported):
            raise ValueError("give either method.model._target_ or method.exported")
        if self.value_range[0] >= self.value_range[1]:
            raise ValueError("value_range must be [black, white]")
        return self


class PatchesEstimator(Section):
    name: Literal["patches"]


class ExternalEstimator(Section):
    name: Literal["external"]
    model: dict[str, Any]

    @model_validator(mode="after")
    def _is_usable(self) -> "ExternalEstimator":
        if not self.model.get("_target_"):
            raise ValueError("give estimator.model._target_")
        return self


class Trainer(Section):
    """Other arguments pass through to Lightning, which checks them."""

    model_config = ConfigDict(extra="allow")
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"]
    devices: Count | Literal["auto", -1] | Annotated[list[Natural], Field(min_length=1)]
    num_nodes: Count
    max_steps: Count
    max_epochs: Count | None = None
    val_check_interval: Count
    log_every_n_steps: Count
    accumulate_grad_batches: Count = 1
    strategy: Literal["auto", "ddp"] = "auto"

    @model_validator(mode="after")
    def _leaves_ours_alone(self) -> "Trainer":
        for name in set(self.model_extra or ()) & set(_RESERVED_TRAINER_ARGUMENTS):
            raise ValueError(f"{name} is set by sepconv-lab, which counts in steps; see docs/configuration.md")
        return self


class Wandb(Section):
    mode: Literal["auto", "online", "offline", "disabled"]
    project: Annotated[Text, Field(pattern=r"^[^/\\#?%:]{1,128}$")] | None
    entity: Text | None
    group: Text | None
    name: Text | None = None
    tags: list[Annotated[Text, Field(min_length=1, max_length=64)]] | None
    log_model: StrictBool

    @property
    def request(self) -> Request:
        return Request(self.mode, self.project, self.entity, self.name, self.tags)

    @property
    def chosen_group(self) -> str | None:
        return self.group or os.environ.get("WANDB_RUN_GROUP")


class Config(Section):
    task: Literal["train", "evaluate"]
    seed: Annotated[Natural, Field(lt=2**32)]
    techniques: Techniques
    model: Model
    crop: Annotated[Count, Field(ge=8, le=4096)]
    batch_size: Annotated[Count, Field(le=65536)]
    optimizer: Optimizer
    warm_up: WarmUp = WarmUp()
    sampling: Sampling = Sampling()
    loss: Literal["l1", "log_mse"]
    contextual: Contextual
    estimator: Annotated[PatchesEstimator | ExternalEstimator, Field(discriminator="name")]
    vgg_weights: Location | None
    data: Annotated[SyntheticData | VideoData | VimeoData, Field(discriminator="name")]
    validation_crops: Annotated[Natural, Field(le=65536)]
    checkpoint_every: Count
    method: Annotated[NamedMethod | ExternalMethod, Field(discriminator="name")]
    checkpoint: Location | None
    ensemble: Ensembling
    benchmarks: Annotated[
        list[BenchmarkName], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
    ]
    save_predictions: Literal["images", "middlebury"] | None
    data_root: Location
    run_root: Location
    fresh: StrictBool
    backend: Literal["auto", "reference", "portable", "cpu", "triton"]
    precision: Literal["auto", "float32", "tf32", "bfloat16", "float16"]
    compile: StrictBool
    workers: Natural | None
    trainer: Trainer
    wandb: Wandb
    table: Literal["ablation", "ensemble", "methods", "leave_one_out", "factorial", "input_norm", "warm_up"] | None

    @model_validator(mode="after")
    def _task_fits_method(self) -> "Config":
        if self.task == "train" and (self.checkpoint or self.method.name != "model"):
            raise ValueError("checkpoint= and method= are for scoring: add task=evaluate")
        # In the methods table, the other methods' jobs share a command line with the model's.
        if self.checkpoint and self.method.name != "model" and self.table != "methods":
            raise ValueError(f"give either checkpoint= or method={self.method.name}, not both")
        if self.task == "evaluate" and self.method.name == "model" and not self.checkpoint:
            raise ValueError("task=evaluate needs checkpoint=PATH, or a method such as method=blend")
        return self


def parse(composed: DictConfig) -> Config:
    try:
        plain = {
            str(key): OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
            if OmegaConf.is_config(value := composed[key])
            else value
            for key in composed
            if key != "hydra"
        }
    except OmegaConfBaseException as error:
        raise InputError(f"config: {first_line(error)}") from error
    if isinstance(trainer := plain.get("trainer"), dict) and "precision" in trainer:
        spelled = str(trainer.pop("precision"))
        plain["precision"] = _LIGHTNING_PRECISIONS.get(spelled, spelled)
    if plain.get("task") == "auto":
        has_weights = plain.get("checkpoint") or OmegaConf.select(composed, "method.name") != "model"
        plain["task"] = "evaluate" if has_weights else "train"
    try:
        return Config.model_validate(plain)
    except ValidationError as error:
        raise InputError(_explain(error.errors()[0])) from error


def _explain(problem: Any) -> str:
    path = [str(part) for part in problem["loc"] if isinstance(part, str)]
    if path[:1] in (["data"], ["method"], ["estimator"]):
        del path[1:2]  # Pydantic names the variant here.
    key, message = ".".join(path[:2]), problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] == "extra_forbidden":
        return unknown_key(key)
    if problem["type"] == "missing":
        return f"{key} is not set"
    if isinstance(problem["input"], dict):
        return f"{key}: {message}" if key else message
    return f"{key}={problem['input']}: {message}"


def unknown_key(key: str) -> str:
    sections = {
        "techniques": Techniques,
        "model": Model,
        "optimizer": Optimizer,
        "warm_up": WarmUp,
        "sampling": Sampling,
        "ensemble": Ensembling,
        "wandb": Wandb,
        "trainer": Trainer,
        "contextual": Contextual,
    }
    known = [*Config.model_fields, "+ablation", "+sweeps"]
    known += [f"{name}.{field}" for name, section in sections.items() for field in section.model_fields]  # type: ignore[attr-defined]
    if key.startswith(("data.", "method.", "estimator.")):
        group = key.partition(".")[0]
        return f"unknown key {key}: each {group}= has its own keys, which --cfg job lists"
    return f"unknown key {key}" + "".join(
        f": did you mean {near}?" for near in difflib.get_close_matches(key, known, 1)
    )
